// Which constants of a request can become parameters, and how they are taken out of its text and put into its tree.
//
// A constant can be a parameter if neither parsing nor planning looks at more than its type. So null, NaN, arrays and
// patterns in a filter stay part of the shape, because each changes which plans are right.
import {
  Binary,
  DateTime,
  type Doc,
  Double,
  firstName,
  isDoc,
  ObjectId,
  Parameter,
  type Value,
} from "../../base/values.ts";

/** Describes one place in a request. */
export interface ParameterRule {
  /**
   * The values that are parameters here: those that a filter can compare with, documents without operators,
   * positive whole numbers, or any. "refused" says that a request with such a place cannot be prepared.
   */
  readonly takes?: "comparable" | "replacement" | "count" | "anything" | "refused";
  /** A request with a longer array here is not prepared as a whole. */
  readonly maxItems?: number;
  /** Returns the rule for a field of a document at this place. An array's items have the name `ITEM`. */
  below(name: string): ParameterRule;
}

export const ITEM = "";
export const NO_PARAMETERS: readonly Value[] = [];

/** A place whose constants are all part of the shape. */
export const LITERAL: ParameterRule = { below: () => LITERAL };
export const REFUSED: ParameterRule = { takes: "refused", below: () => REFUSED };

export function fieldRules(rules: { readonly [name: string]: ParameterRule }): ParameterRule {
  return { below: (name) => (Object.hasOwn(rules, name) ? rules[name] : LITERAL) };
}

export function itemRule(rule: ParameterRule, maxItems?: number): ParameterRule {
  return { maxItems, below: (name) => (name === ITEM ? rule : LITERAL) };
}

const COMPARED: ParameterRule = { takes: "comparable", below: () => LITERAL };
const COMPARED_LIST = itemRule(COMPARED);
const OPERATORS: ParameterRule = { below: (name) => operatorRule(name) ?? LITERAL };
const FIELD_TEST: ParameterRule = { takes: "comparable", below: OPERATORS.below };
const ELEMENT_TEST: ParameterRule = { below: (name) => operatorRule(name) ?? FILTER.below(name) };

function operatorRule(name: string): ParameterRule | undefined {
  if (["$eq", "$ne", "$lt", "$lte", "$gt", "$gte"].includes(name)) return COMPARED;
  if (name === "$in" || name === "$nin" || name === "$all") return COMPARED_LIST;
  if (name === "$not") return OPERATORS;
  if (name === "$elemMatch") return ELEMENT_TEST;
  // A DBRef starts like a list of operators, but is one value.
  return name === "$ref" ? REFUSED : undefined;
}

export const FILTER: ParameterRule = {
  below(name) {
    if (name === "$and" || name === "$or" || name === "$nor") return CLAUSES;
    return name === ITEM || name.startsWith("$") ? LITERAL : FIELD_TEST;
  },
};
const CLAUSES = itemRule(FILTER);

const OPERAND: ParameterRule = { takes: "anything", below: () => LITERAL };
const OPERANDS: ParameterRule = { below: () => OPERAND };

export const UPDATE: ParameterRule = {
  takes: "replacement",
  below: (name) => (name.startsWith("$") && name !== "$rename" ? OPERANDS : LITERAL),
};

/** Each page of a result skips another number of documents, and no plan depends on it. */
export const SKIP: ParameterRule = { takes: "count", below: () => LITERAL };

export const PIPELINE = itemRule(fieldRules({ $match: FILTER }));

/** Parameters of one type give the same plans. Types that sort together, such as int and double, count as one. */
const TYPES = {
  any: Symbol("any"),
  number: Symbol("number"),
  string: Symbol("string"),
  bool: Symbol("bool"),
  objectId: Symbol("objectId"),
  date: Symbol("date"),
  binary: Symbol("binary"),
  object: Symbol("object"),
};

/** Returns the type of the parameter that the value is at this place, or undefined if it is part of the shape. */
export function parameterType(value: Value, { takes }: ParameterRule): symbol | undefined {
  if (takes === undefined) return undefined;
  if (takes === "anything") return TYPES.any;
  if (takes === "count") return Number.isSafeInteger(value) && (value as number) > 0 ? TYPES.number : undefined;
  if (isDoc(value)) return takesDocument(firstName(value)) ? TYPES.object : undefined;
  if (takes !== "comparable") return undefined;
  if (typeof value === "number") return Number.isNaN(value) ? undefined : TYPES.number;
  if (typeof value === "string") return TYPES.string;
  if (value instanceof ObjectId) return TYPES.objectId;
  if (value instanceof DateTime) return TYPES.date;
  if (typeof value === "boolean") return TYPES.bool;
  if (typeof value === "bigint" || (value instanceof Double && !Number.isNaN(value.value))) return TYPES.number;
  return value instanceof Binary ? TYPES.binary : undefined;
}

/** Returns true if a filter that compares with the value can have a parameter in its place. */
export function isComparable(value: Value): boolean {
  return parameterType(value, COMPARED) !== undefined;
}

/** Whether a document that starts with this name is a value, and not a list of operators. */
export function takesDocument(first: string | undefined): boolean {
  return first === undefined || !first.startsWith("$");
}

/** Returns the text with a `Parameter` in place of each constant that can be one. They are numbered in order. */
export function templateOf(text: Doc, rule: ParameterRule): Doc {
  let count = 0;
  const ofFields = (fields: Doc, outer: ParameterRule): Doc =>
    new Map(Array.from(fields, ([name, field]) => [name, ofValue(field, outer.below(name))]));
  function ofValue(value: Value, own: ParameterRule): Value {
    if (parameterType(value, own)) return new Parameter(count++, own.takes === "comparable" && isDoc(value));
    if (Array.isArray(value)) return value.map((item) => ofValue(item, own.below(ITEM)));
    return isDoc(value) ? ofFields(value, own) : value;
  }
  return ofFields(text, rule);
}

export function resolve(value: Value, parameters: readonly Value[]): Value {
  return value instanceof Parameter ? parameters[value.index] : value;
}

/** Returns a template, or a tree that was parsed from one, with the values of its parameters. Parts without any are shared. */
export function bind<Tree>(tree: Tree, parameters: readonly Value[]): Tree {
  return parameters.length === 0 ? tree : (bindPart(tree, parameters) as Tree);
}

/** Returns the items, the fields or the members of any part of a template or a tree. A single value has none. */
export function partsOf(part: unknown): readonly unknown[] {
  if (typeof part !== "object" || part === null) return [];
  if (part instanceof Map) return [...part.values()];
  return Array.isArray(part) ? part : Object.getPrototypeOf(part) === Object.prototype ? Object.values(part) : [];
}

export function holdsParameters(part: unknown): boolean {
  return part instanceof Parameter || partsOf(part).some(holdsParameters);
}

export function parameterIndexesIn(part: unknown): number[] {
  return part instanceof Parameter ? [part.index] : partsOf(part).flatMap(parameterIndexesIn);
}

function bindPart(part: unknown, parameters: readonly Value[]): unknown {
  if (typeof part !== "object" || part === null) return part;
  if (part instanceof Parameter) return parameters[part.index];
  if (part instanceof Map) {
    let copy: Map<unknown, unknown> | undefined;
    for (const [name, field] of part) {
      const bound = bindPart(field, parameters);
      if (!Object.is(bound, field)) copy = (copy ?? new Map(part)).set(name, bound);
    }
    return copy ?? part;
  }
  if (Array.isArray(part)) {
    const items = part.map((item) => bindPart(item, parameters));
    return items.every((item, at) => Object.is(item, part[at])) ? part : items;
  }
  if (Object.getPrototypeOf(part) !== Object.prototype) return part;
  const record = part as Record<string, unknown>;
  let copy: Record<string, unknown> | undefined;
  for (const name in record) {
    const bound = bindPart(record[name], parameters);
    if (bound === record[name]) continue;
    copy ??= { ...record };
    copy[name] = bound;
  }
  return copy ?? part;
}
