// The types of commands' arguments. A command lists its arguments by name, and its handler gets them checked and typed.
import { fail, unsupported } from "../base/errors.ts";
import { formatValue } from "../base/format.ts";
import {
  Binary,
  type Doc,
  isDoc,
  isNumeric,
  isTruthy,
  Timestamp,
  toNumber,
  typeName,
  type Value,
} from "../base/values.ts";

export interface Argument<T> {
  /** `owner` and `name` are for the error: "find" and "limit". */
  parse(value: Value, owner: string, name: string): T;
  readonly required?: boolean;
}

export type ArgumentTypes = { readonly [name: string]: Argument<unknown> };
export type Parsed<Types extends ArgumentTypes> = { readonly [Name in keyof Types]: ReturnType<Types[Name]["parse"]> };

export function wrongType(value: Value, path: string, expected: string): never {
  return fail(
    "TypeMismatch",
    `BSON field '${path}' is the wrong type '${typeName(value)}', expected type '${expected}'`,
  );
}

/** Defines an optional argument. `read` returns undefined for a wrong type. As in MongoDB, null means absent. */
function optional<T>(
  expected: string,
  read: (value: Value, owner: string, name: string) => T | undefined,
): Argument<T | undefined> {
  return {
    parse: (value, owner, name) =>
      value === null ? undefined : (read(value, owner, name) ?? wrongType(value, `${owner}.${name}`, expected)),
  };
}

export function required<T>({ parse }: Argument<T | undefined>): Argument<T> {
  return { required: true, parse: (value, owner, name) => parse(value, owner, name) ?? missing(owner, name) };
}

/** Refuses null, which MongoDB does for a few arguments. For the others null means absent. */
export function notNull<T>({ parse }: Argument<T>): Argument<T> {
  return {
    parse: (value, owner, name) =>
      value === null ? wrongType(value, `${owner}.${name}`, "not null") : parse(value, owner, name),
  };
}

export const anything: Argument<Value | undefined> = { parse: (value) => value };
export const text = optional("string", (value) => (typeof value === "string" ? value : undefined));
export const object = optional("object", (value) => (isDoc(value) ? value : undefined));
export const array = optional("array", (value) => (Array.isArray(value) ? value : undefined));
export const binData = optional("binData", (value) => (value instanceof Binary ? value : undefined));
export const timestamp = optional("timestamp", (value) => (value instanceof Timestamp ? value : undefined));
export const number = optional("number", (value) => (isNumeric(value) ? toNumber(value) : undefined));
/** A boolean takes only true or false. */
export const boolean = optional("bool", (value) => (typeof value === "boolean" ? value : undefined));
/** A flag takes true, false or a number. */
export const flag = optional("bool", (value) =>
  typeof value === "boolean" || isNumeric(value) ? isTruthy(value) : undefined,
);

/** A count takes a number that is not negative, and drops its fraction. */
export const count = optional("number", (value, _owner, name) => {
  if (!isNumeric(value)) return undefined;
  const whole = Math.trunc(toNumber(value)) || 0;
  if (whole < 0) fail("BadValue", `BSON field '${name}' value must be >= 0, actual value '${whole}'`);
  return Math.min(whole, Number.MAX_SAFE_INTEGER);
});

export function arrayOf<T>(item: Argument<T | undefined>): Argument<T[] | undefined> {
  return optional("array", (value, owner, name) => {
    if (!Array.isArray(value)) return undefined;
    return value.map(
      (each, index) => item.parse(each, owner, name) ?? wrongType(each, `${owner}.${name}.${index}`, "not null"),
    );
  });
}

export const objects = arrayOf(object);

export function oneOf<const T extends string>(...choices: T[]): Argument<T | undefined> {
  return optional("string", (value, owner, name) => {
    if (typeof value !== "string") return undefined;
    if (choices.includes(value as T)) return value as T;
    return fail("BadValue", `Enumeration value '${value}' for field '${owner}.${name}' is not a valid value.`);
  });
}

/** Defines a document with arguments of its own. */
export function struct<Types extends ArgumentTypes>(types: Types): Argument<Parsed<Types> | undefined> {
  const parser = new ArgumentParser(types);
  return optional("object", (value, owner, name) =>
    isDoc(value) ? parser.parse(value, `${owner}.${name}`) : undefined,
  );
}

/** A hint is an index's name or key pattern. An empty pattern is no hint. */
export const hint: Argument<Doc | string | undefined> = {
  parse(value) {
    if (isDoc(value)) return value.size > 0 ? value : undefined;
    return typeof value === "string"
      ? value
      : fail("FailedToParse", `Hint must be a string or an object, not ${formatValue(value)}`);
  },
};

/** This is for a document that means nothing when it is empty, such as a sort or a collation. */
export const nonEmpty: Argument<Doc | undefined> = {
  parse(value, owner, name) {
    const parsed = object.parse(value, owner, name);
    return parsed?.size ? parsed : undefined;
  },
};

/** This refuses an option of MongoDB's that Shardlite lacks, unless it is turned off. */
export const refused: Argument<undefined> = {
  parse: (value, owner, name) => (isTruthy(value) ? unsupported(`the option '${name}' of ${owner}`) : undefined),
};

function missing(owner: string, name: string): never {
  return fail("IDLFailedToParse", `BSON field '${owner}.${name}' is missing but a required field`);
}

export function unknownField(owner: string, name: string): never {
  return fail("IDLUnknownField", `BSON field '${owner}.${name}' is an unknown field.`);
}

export class ArgumentParser<Types extends ArgumentTypes> {
  private readonly types: Map<string, Argument<unknown>>;
  private readonly requiredNames: string[];

  constructor(types: Types) {
    this.types = new Map(Object.entries(types));
    this.requiredNames = Object.keys(types).filter((name) => types[name].required);
  }

  /** `other` is given each field that is not listed. */
  parse(fields: Doc, owner: string, other?: (name: string, value: Value) => void): Parsed<Types> {
    const parsed: Record<string, unknown> = {};
    for (const [name, value] of fields) {
      const type = this.types.get(name);
      if (type) parsed[name] = type.parse(value, owner, name);
      else if (other) other(name, value);
      else unknownField(owner, name);
    }
    for (const name of this.requiredNames) if (parsed[name] === undefined) missing(owner, name);
    return parsed as Parsed<Types>;
  }
}
