// Reading and checking the operands of stages.

import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isDoc, isNumeric, toNumber, typeName, type Value } from "../../base/values.ts";
import type { Code } from "../expression/operands.ts";

/** Without `db`, the collection is in the pipeline's own database. */
export interface CollectionName {
  readonly db?: string;
  readonly collection: string;
}

const UNKNOWN_FIELD = 40415;
const MISSING_FIELD = 40414;

export function requireDoc(value: Value | undefined, owner: string, code: Code = "FailedToParse"): Doc {
  return isDoc(value) ? value : fail(code, `${owner} must be an object, but found ${typeName(value)}`);
}

/** Returns the value, if it is a number of any type with no fraction that fits 64 bits. */
export function wholeNumber(value: Value | undefined): number | undefined {
  if (!isNumeric(value)) return undefined;
  const number = toNumber(value);
  return typeof value === "bigint" || (Number.isInteger(number) && Math.abs(number) < 2 ** 63) ? number : undefined;
}

export function requireStages(value: Value | undefined, owner: string): Doc[] {
  if (Array.isArray(value) && value.every(isDoc)) return value;
  return fail("TypeMismatch", `${owner} must be an array of objects, but found ${formatValue(value)}`);
}

/** The named options of a stage or an operator. A name that is not among the known ones is refused. */
export class Options {
  constructor(
    private readonly owner: string,
    private readonly spec: Doc,
    known: readonly string[],
    unknownCode: Code = UNKNOWN_FIELD,
  ) {
    for (const name of spec.keys()) {
      if (!known.includes(name)) fail(unknownCode, `Unrecognized option to ${owner}: ${name}`);
    }
  }

  get(name: string): Value | undefined {
    return this.spec.get(name);
  }

  missing(name: string, code: Code = MISSING_FIELD): never {
    return fail(code, `${this.owner} requires '${name}'`);
  }

  required(name: string, code?: Code): Value {
    const value = this.spec.get(name);
    return value === undefined ? this.missing(name, code) : value;
  }

  string(name: string, code?: Code): string | undefined {
    return this.typed(name, "string", code) as string | undefined;
  }

  boolean(name: string, code?: Code): boolean | undefined {
    return this.typed(name, "bool", code) as boolean | undefined;
  }

  document(name: string, code?: Code): Doc | undefined {
    return this.typed(name, "object", code) as Doc | undefined;
  }

  array(name: string, code?: Code): Value[] | undefined {
    return this.typed(name, "array", code) as Value[] | undefined;
  }

  private typed(name: string, type: string, code?: Code): Value | undefined {
    const value = this.spec.get(name);
    // MongoDB takes null for an absent option, except in the stages that have error codes of their own.
    if (value === null && code === undefined) return undefined;
    if (value === undefined || typeName(value) === type) return value;
    return fail(
      code ?? "TypeMismatch",
      `${this.owner} option '${name}' must be of type ${type}, but found ${typeName(value)}`,
    );
  }
}

/** Reads `"name"` or `{ db, coll }`. */
export function parseCollectionName(value: Value, owner: string): CollectionName {
  if (typeof value === "string") return checked({ collection: value }, owner);
  if (!isDoc(value)) fail("FailedToParse", `${owner} must name a collection, but found ${typeName(value)}`);
  const options = new Options(owner, value, ["db", "coll"]);
  return checked({ db: options.string("db"), collection: options.string("coll") ?? "" }, owner);
}

function checked(name: CollectionName, owner: string): CollectionName {
  const { db, collection } = name;
  if (/^$|^\.|[\0$]/.test(collection) || (db !== undefined && /^$|[\0/\\. "$]/.test(db))) {
    fail("InvalidNamespace", `Invalid ${owner} namespace: ${formatValue(db ? `${db}.${collection}` : collection)}`);
  }
  return name;
}

export function fullNamespace({ db, collection }: CollectionName, ownDb: string): string {
  return `${db ?? ownDb}.${collection}`;
}
