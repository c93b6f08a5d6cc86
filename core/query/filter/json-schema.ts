// `$jsonSchema`: draft 4 with MongoDB's additions and omissions. A keyword says nothing of values of other types.
import { compareNumbers, compareStrings } from "../../base/compare.ts";
import { fail, unsupported } from "../../base/errors.ts";
import { type Doc, isDoc, isNumeric, type Numeric, toNumber, typeOf, type Value } from "../../base/values.ts";
import { ValueIndex } from "../accumulator/value-index.ts";
import { countCodePoints } from "../expression/text.ts";
import { modulo } from "../numbers/arithmetic.ts";
import { toDecimal128 } from "../numbers/decimal.ts";
import { compilePattern } from "../pattern/pattern.ts";
import { allPassing, fold } from "../slicing.ts";
import { parseCount, parseTypes } from "./operands.ts";
import { compileWalk } from "./walk.ts";

type Check<Subject = Value> = (value: Subject) => boolean;
/** A keyword returns no check when it only qualifies another, or only describes. */
type Keyword = (operand: Value, name: string, schema: Doc) => Check | undefined;

const JSON_TYPES = new Map([
  ...["object", "array", "number", "string", "null"].map((name): [string, string] => [name, name]),
  ["boolean", "bool"],
]);
const OMITTED_KEYWORDS = new Set(["$ref", "$schema", "default", "definitions", "format", "id"]);

const KEYWORDS: Record<string, Keyword> = {
  type: typeKeyword,
  bsonType: typeKeyword,
  enum: enumKeyword,
  allOf: (operand, name) => allPass(schemaList(operand, name)),
  anyOf: (operand, name) => counting(schemaList(operand, name), (passed) => passed > 0),
  oneOf: (operand, name) => counting(schemaList(operand, name), (passed) => passed === 1),
  not: (operand, name) => counting([subschema(operand, name)], (passed) => passed === 0),
  title: (operand, name) => void expect(operand, isString, name, "a string"),
  description: (operand, name) => void expect(operand, isString, name, "a string"),
  minimum: boundKeyword(1, "exclusiveMinimum"),
  maximum: boundKeyword(-1, "exclusiveMaximum"),
  exclusiveMinimum: exclusiveKeyword("minimum"),
  exclusiveMaximum: exclusiveKeyword("maximum"),
  multipleOf: multipleKeyword,
  minLength: sizeKeyword(isString, (text) => countCodePoints(text)),
  maxLength: sizeKeyword(isString, (text) => countCodePoints(text)),
  pattern: (operand, name) => {
    const pattern = compilePattern(expect(operand, isString, name, "a string"), "");
    return on(isString, (text) => pattern.test(text));
  },
  minItems: sizeKeyword(isArray, (array) => array.length),
  maxItems: sizeKeyword(isArray, (array) => array.length),
  uniqueItems: (operand, name) =>
    expect(operand, isBoolean, name, "a boolean") ? on(isArray, areDistinct) : undefined,
  items: itemsKeyword,
  additionalItems: (operand, name, schema) => {
    const check = schemaOrBoolean(operand, name);
    const items = schema.get("items");
    return Array.isArray(items) ? on(isArray, (array) => allPassing(array.slice(items.length), check)) : undefined;
  },
  minProperties: sizeKeyword(isDoc, (document) => document.size),
  maxProperties: sizeKeyword(isDoc, (document) => document.size),
  required: (operand, name) => on(isDoc, hasAll(operand, name)),
  properties: (operand, name) => {
    const checks = namedSchemas(operand, name).map(([path, check]): Check<Doc> => {
      const exists = anyAt(path, () => true);
      const passes = anyAt(path, check);
      return (document) => passes(document) || !exists(document);
    });
    return on(isDoc, allPass(checks));
  },
  patternProperties: (operand, name) => {
    const checks = namedSchemas(operand, name).map(([source, check]) => {
      const pattern = compilePattern(source, "");
      return everyField((field, value) => !pattern.test(field) || check(value));
    });
    return allPass(checks);
  },
  additionalProperties: additionalPropertiesKeyword,
  dependencies: dependenciesKeyword,
  encrypt: () => unsupported("the $jsonSchema keyword 'encrypt'"),
  encryptMetadata: () => unsupported("the $jsonSchema keyword 'encryptMetadata'"),
};

export function compileJsonSchema(schema: Doc): Check {
  const checks = Array.from(schema, ([name, operand]) => {
    if (OMITTED_KEYWORDS.has(name)) malformed(name, "is not currently supported");
    if (!Object.hasOwn(KEYWORDS, name)) fail("FailedToParse", `Unknown $jsonSchema keyword: ${name}`);
    return KEYWORDS[name](operand, name, schema);
  });
  return allPass(checks.filter((check) => check !== undefined));
}

function malformed(name: string, complaint: string): never {
  return fail("FailedToParse", `$jsonSchema keyword '${name}' ${complaint}`);
}

function expect<T extends Value>(operand: Value, is: (value: Value) => value is T, name: string, what: string): T {
  return is(operand) ? operand : fail("TypeMismatch", `$jsonSchema keyword '${name}' must be ${what}`);
}

function isString(value: Value): value is string {
  return typeof value === "string";
}

function isBoolean(value: Value): value is boolean {
  return typeof value === "boolean";
}

function isArray(value: Value): value is Value[] {
  return Array.isArray(value);
}

function on<T extends Value>(is: (value: Value) => value is T, check: Check<T>): Check {
  return (value) => !is(value) || check(value);
}

function allPass<T>(checks: Check<T>[]): Check<T> {
  return (value) => allPassing(checks, (check) => check(value));
}

function counting(checks: Check[], accepts: (passed: number) => boolean): Check {
  return (value) => accepts(checks.filter((check) => check(value)).length);
}

function everyField(check: (name: string, value: Value) => boolean): Check {
  return on(isDoc, (document) => allPassing(Array.from(document), ([name, value]) => check(name, value)));
}

/** MongoDB reads a property's name as a filter's dotted path. */
function anyAt(path: string, check: Check): Check<Doc> {
  const walk = compileWalk(path, (value) => value !== undefined && check(value), false);
  return (document) => walk(document, undefined);
}

function subschema(operand: Value, name: string): Check {
  return compileJsonSchema(expect(operand, isDoc, name, "given schemas that are objects"));
}

function schemaOrBoolean(operand: Value, name: string): Check {
  return typeof operand === "boolean" ? () => operand : subschema(operand, name);
}

function schemaList(operand: Value, name: string): Check[] {
  const schemas = expect(operand, isArray, name, "an array");
  if (schemas.length === 0) fail("BadValue", `$jsonSchema keyword '${name}' must be a non-empty array`);
  return schemas.map((schema) => subschema(schema, name));
}

function namedSchemas(operand: Value, name: string): [string, Check][] {
  return Array.from(expect(operand, isDoc, name, "an object"), ([key, schema]) => [key, subschema(schema, name)]);
}

function distinctList(operand: Value, name: string): Value[] {
  const list = expect(operand, isArray, name, "an array");
  if (list.length === 0) malformed(name, "cannot be an empty array");
  return areDistinct(list) ? list : malformed(name, "cannot contain duplicate values");
}

function stringList(operand: Value, name: string): string[] {
  const strings = expect(operand, isArray, name, "an array").map((each) =>
    expect(each, isString, name, "an array of strings"),
  );
  distinctList(strings, name);
  return strings;
}

function hasAll(operand: Value, name: string): Check<Doc> {
  return allPass(stringList(operand, name).map((path) => anyAt(path, () => true)));
}

/** To a schema, documents that differ only in the order of their fields are equal. */
function withSortedFields(value: Value): Value {
  if (Array.isArray(value)) return value.map(withSortedFields);
  if (!isDoc(value)) return value;
  const names = Array.from(value.keys()).sort(compareStrings);
  return new Map(names.map((name) => [name, withSortedFields(value.get(name) as Value)]));
}

function areDistinct(values: Value[]): boolean {
  return (
    fold(
      () => new ValueIndex(),
      (seen, at) => at < values.length && seen.addNew(withSortedFields(values[at])),
    ).size === values.length
  );
}

function enumKeyword(operand: Value, name: string): Check {
  const members = ValueIndex.of(distinctList(operand, name).map(withSortedFields));
  return (value) => members.find(withSortedFields(value)) >= 0;
}

function typeKeyword(operand: Value, name: string, schema: Doc): Check {
  if (schema.has("type") && schema.has("bsonType")) malformed("type", "cannot be given together with 'bsonType'");
  const types = schemaTypes(operand, name);
  return (value) => types.includes(typeOf(value));
}

/** Returns the BSON types that the keyword `type` or `bsonType` names. */
export function schemaTypes(operand: Value, name: string): number[] {
  const aliases = (typeof operand === "string" ? [operand] : stringList(operand, name)).map((alias) => {
    if (alias === "integer") fail("FailedToParse", "$jsonSchema type 'integer' is not currently supported.");
    return name === "bsonType"
      ? alias
      : (JSON_TYPES.get(alias) ?? fail("BadValue", `Unknown type name alias: ${alias}`));
  });
  return parseTypes(aliases);
}

function boundKeyword(side: 1 | -1, exclusiveName: string): Keyword {
  return (operand, name, schema) => {
    const bound = expect(operand, isNumeric, name, "a number");
    const exclusive = schema.get(exclusiveName) === true;
    return on(isNumeric, (number) => {
      const order = compareNumbers(number, bound) * side;
      if (order === 0) return !exclusive;
      return order > 0 && !Number.isNaN(toNumber(number)) && !Number.isNaN(toNumber(bound));
    });
  };
}

function exclusiveKeyword(boundName: string): Keyword {
  return (operand, name, schema) => {
    if (!schema.has(boundName)) malformed(boundName, `must be present if ${name} is present`);
    expect(operand, isBoolean, name, "a boolean");
    return undefined;
  };
}

function multipleKeyword(operand: Value, name: string): Check {
  const divisor = toDecimal128(expect(operand, isNumeric, name, "a number"));
  if (!Number.isFinite(toNumber(divisor))) fail("BadValue", "divisor must be a finite number");
  if (compareNumbers(divisor, 0) <= 0) malformed(name, "must have a positive value");
  return on(isNumeric, (number: Numeric) => compareNumbers(modulo(toDecimal128(number), divisor), 0) === 0);
}

function sizeKeyword<T extends Value>(is: (value: Value) => value is T, sizeOf: (value: T) => number): Keyword {
  return (operand, name) => {
    const limit = parseCount(`$jsonSchema keyword '${name}'`, operand, "FailedToParse");
    return on(is, name.startsWith("min") ? (value) => sizeOf(value) >= limit : (value) => sizeOf(value) <= limit);
  };
}

function itemsKeyword(operand: Value, name: string): Check {
  if (Array.isArray(operand)) {
    const checks = operand.map((schema) => subschema(schema, name));
    return on(isArray, (array) => checks.every((check, i) => i >= array.length || check(array[i])));
  }
  const check = subschema(operand, name);
  return on(isArray, (array) => allPassing(array, check));
}

/** Returns the names, or the patterns, that a keyword such as `properties` lists. */
export function namesUnder(schema: Doc, keyword: string): string[] {
  const named = schema.get(keyword);
  return isDoc(named) ? [...named.keys()] : [];
}

/** Returns a test for the field names that neither `properties` nor `patternProperties` covers. */
export function additionalPropertyTest(schema: Doc): (field: string) => boolean {
  const known = new Set(namesUnder(schema, "properties"));
  const patterns = namesUnder(schema, "patternProperties").map((source) => compilePattern(source, ""));
  return (field) => !known.has(field) && !patterns.some((each) => each.test(field));
}

function additionalPropertiesKeyword(operand: Value, name: string, schema: Doc): Check {
  const check = schemaOrBoolean(operand, name);
  const isAdditional = additionalPropertyTest(schema);
  return everyField((field, value) => !isAdditional(field) || check(value));
}

function dependenciesKeyword(operand: Value, name: string): Check {
  const checks = Array.from(expect(operand, isDoc, name, "an object"), ([path, needs]): Check<Doc> => {
    const check = Array.isArray(needs) ? hasAll(needs, name) : subschema(needs, name);
    const exists = anyAt(path, () => true);
    return (document) => !exists(document) || check(document);
  });
  return on(isDoc, allPass(checks));
}
