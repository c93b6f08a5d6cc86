// From a filter's text to its condition. An operator is an entry in one of the two tables.
import { fail } from "../../base/errors.ts";
import { storedName } from "../../base/irregular.ts";
import {
  type Doc,
  firstName,
  isDoc,
  isNumeric,
  isTruthy,
  MAX_BSON_DEPTH,
  Regex,
  toNumber,
  typeName,
  Undefined,
  type Value,
} from "../../base/values.ts";
import { parseExpression } from "../expression/parse.ts";
import {
  NEAR_MODIFIERS,
  NEAR_OPERATORS,
  NEAR_SEARCH,
  parseNear,
  parseNearSearch,
  refuseNear,
  startsWithNear,
} from "../geo/near.ts";
import { parseRegion } from "../geo/region.ts";
import { scriptSource } from "../javascript/operators.ts";
import { exactInteger } from "../numbers/rounding.ts";
import { splitPath } from "../paths.ts";
import { findLanguage } from "../text/language.ts";
import type { ComparisonOperator, Condition } from "./condition.ts";
import { ALWAYS, allOf, anyOf, NEVER, not } from "./logic.ts";
import { parseBitPositions, parseCount, parseModulo, parseTypes } from "./operands.ts";

interface Scope {
  readonly depth: number;
  /** True inside an `$elemMatch`. */
  readonly inElement?: boolean;
  /** True in an update or a projection, where operators on the whole document are refused. */
  readonly restricted?: boolean;
}

type DocumentOperator = (operand: Value, scope: Scope) => Condition;
/** `siblings` holds the operator and the others given for the same path. */
type PathOperator = (path: string, operand: Value, scope: Scope, siblings: Doc) => Condition;

const MAX_FILTER_DEPTH = 200;
const TOP_LEVEL: Scope = { depth: 0 };
const DBREF_NAMES = ["$ref", "$id", "$db"];
const REGION_OPERATORS = ["$geoWithin", "$within", "$geoIntersects"];
const BIT_OPERATORS = ["$bitsAllSet", "$bitsAllClear", "$bitsAnySet", "$bitsAnyClear"] as const;
const COMPARISONS = ["$eq", "$lt", "$lte", "$gt", "$gte"] as const;
const TEXT_OPTION_TYPES = new Map([
  ["$search", "string"],
  ["$language", "string"],
  ["$caseSensitive", "bool"],
  ["$diacriticSensitive", "bool"],
]);

const DOCUMENT_OPERATORS = new Map<string, DocumentOperator>([
  ["$and", (operand, scope) => allOf(parseClauses("$and", operand, scope))],
  ["$or", (operand, scope) => anyOf(parseClauses("$or", operand, scope))],
  ["$nor", (operand, scope) => not(anyOf(parseClauses("$nor", operand, scope)))],
  ["$expr", parseExpr],
  ["$jsonSchema", parseJsonSchema],
  ["$sampleRate", parseSampleRate],
  ["$comment", () => ALWAYS],
  [NEAR_SEARCH, (operand, scope) => (scope.restricted ? refuseNear() : parseNearSearch(operand))],
  ["$alwaysTrue", (operand) => parseConstant("$alwaysTrue", operand, ALWAYS)],
  ["$alwaysFalse", (operand) => parseConstant("$alwaysFalse", operand, NEVER)],
  ["$text", (operand, scope) => parseText(onWholeDocument("$text", operand, scope))],
  ["$where", (operand, scope) => parseWhere(onWholeDocument("$where", operand, scope))],
  ...DBREF_NAMES.map((name): [string, DocumentOperator] => [name, (operand) => compare(name, "$eq", operand)]),
]);

const PATH_OPERATORS = new Map<string, PathOperator>([
  ...COMPARISONS.map((name): [string, PathOperator] => [name, (path, operand) => compare(path, name, operand)]),
  ["$ne", parseNotEqual],
  ["$in", (path, operand) => parseIn("$in", path, operand)],
  ["$nin", (path, operand) => not(parseIn("$nin", path, operand))],
  ["$exists", (path, operand) => (isTruthy(operand) ? { kind: "exists", path } : not({ kind: "exists", path }))],
  ["$type", parseType],
  ["$size", (path, operand) => ({ kind: "size", path, size: parseCount("$size", operand, "BadValue", 2 ** 31) })],
  ["$regex", parseRegex],
  [
    "$options",
    (_path, _operand, _scope, siblings) => (siblings.has("$regex") ? ALWAYS : bad("$options needs a $regex")),
  ],
  ["$not", parseNot],
  ["$all", parseAll],
  ["$elemMatch", parseElemMatch],
  ["$mod", (path, operand) => ({ kind: "mod", path, ...parseModulo(operand) })],
  ...BIT_OPERATORS.map((operator): [string, PathOperator] => [
    operator,
    (path, operand) => ({ kind: "bits", path, operator, positions: parseBitPositions(operator, operand) }),
  ]),
  ...REGION_OPERATORS.map((name): [string, PathOperator] => [
    name,
    (path, operand, _scope, siblings) => ({ kind: "region", path, ...parseRegion(name, operand, siblings) }),
  ]),
  ...NEAR_OPERATORS.map((operator): [string, PathOperator] => [
    operator,
    (path, operand, scope, siblings) =>
      scope.restricted
        ? refuseNear()
        : { kind: "near", path, operator, query: parseNear(operator, path, operand, siblings) },
  ]),
  ...NEAR_MODIFIERS.map((name): [string, PathOperator] => [
    name,
    (_path, _operand, _scope, siblings) => (startsWithNear(siblings) ? ALWAYS : bad(`${name} must follow a $near`)),
  ]),
]);

/** Returns true if a document that starts with this name is a test of a value. MongoDB does not count `$not` as one. */
export function isValueOperator(name: string): boolean {
  return name !== "$not" && PATH_OPERATORS.has(name);
}

export function parseFilter(text: Doc): Condition {
  return parseDocument(text, TOP_LEVEL);
}

/** Parses a filter on part of a document, as `$pull` has, where operators such as `$expr` are refused. */
export function parseRestrictedFilter(text: Doc): Condition {
  return parseDocument(text, { depth: 0, restricted: true });
}

function parseDocument(spec: Doc, outer: Scope): Condition {
  const scope = deeper(outer);
  const clauses: Condition[] = [];
  for (const [key, operand] of spec) {
    const name = storedName(key);
    if (!name.startsWith("$")) clauses.push(parseField(name, operand, scope));
    else clauses.push((DOCUMENT_OPERATORS.get(name) ?? unknownTopLevel(name))(operand, scope));
  }
  return allOf(clauses);
}

function parseField(path: string, operand: Value, scope: Scope): Condition {
  if (path.length >= MAX_BSON_DEPTH && splitPath(path).length > MAX_BSON_DEPTH) {
    fail(5729100, `FieldPath is too long: the limit is ${MAX_BSON_DEPTH} parts`);
  }
  return hasOperators(operand) ? parseOperators(path, operand as Doc, scope) : parseLiteral(path, operand);
}

function bad(message: string): never {
  return fail("BadValue", message);
}

function unknownTopLevel(name: string): never {
  const advice =
    name === "$not"
      ? "If you are trying to negate an entire expression, use $nor."
      : "If you have a field name that starts with a '$' symbol, consider using $getField or $setField.";
  return bad(`unknown top level operator: ${name}. ${advice}`);
}

function deeper(scope: Scope): Scope {
  if (scope.depth >= MAX_FILTER_DEPTH) bad(`exceeded depth limit of ${MAX_FILTER_DEPTH} when parsing the filter`);
  return { ...scope, depth: scope.depth + 1 };
}

/** A DBRef starts with a dollar too, but is a value. */
function hasOperators(value: Value): boolean {
  if (!isDoc(value) || !firstName(value)?.startsWith("$")) return false;
  return !(value.has("$ref") && value.has("$id"));
}

function parseOperators(path: string, operators: Doc, outer: Scope): Condition {
  const scope = deeper(outer);
  const clauses: Condition[] = [];
  for (const [name, operand] of operators) {
    const parse = PATH_OPERATORS.get(storedName(name)) ?? bad(`unknown operator: ${name}`);
    clauses.push(parse(path, operand, scope, operators));
  }
  return allOf(clauses);
}

function parseLiteral(path: string, operand: Value): Condition {
  return operand instanceof Regex ? { kind: "regex", path, regex: operand } : compare(path, "$eq", operand);
}

function parseClauses(name: string, operand: Value, scope: Scope): Condition[] {
  if (!Array.isArray(operand)) bad(`${name} argument must be an array`);
  if (operand.length === 0) bad(`${name} argument must be a non-empty array`);
  return operand.map((each) => (isDoc(each) ? parseDocument(each, scope) : bad(`${name} entries must be objects`)));
}

function requireWholeDocument(name: string, { inElement, restricted }: Scope): void {
  if (inElement) bad(`${name} can only be applied to the top-level document`);
  if (restricted) fail("QueryFeatureNotAllowed", `${name} is not allowed in this context`);
}

function onWholeDocument(name: string, operand: Value, { inElement, restricted }: Scope): Value {
  return inElement || restricted ? bad(`${name} can only be applied to the top-level document`) : operand;
}

function parseExpr(operand: Value, scope: Scope): Condition {
  requireWholeDocument("$expr", scope);
  return { kind: "expr", expression: parseExpression(operand) };
}

function parseWhere(operand: Value): Condition {
  return {
    kind: "where",
    source: scriptSource(operand, "$where", "BadValue") || bad("The code of $where cannot be empty"),
  };
}

function parseText(operand: Value): Condition {
  if (!isDoc(operand)) bad("$text expects an object");
  if (!operand.has("$search")) fail("NoSuchKey", "$text needs a $search");
  for (const [name, value] of operand) {
    const type = TEXT_OPTION_TYPES.get(name) ?? bad(`$text has no option '${name}'`);
    if (typeName(value) !== type) fail("TypeMismatch", `$text's ${name} must be a ${type}, but is ${typeName(value)}`);
  }
  const language = (operand.get("$language") as string | undefined) || undefined;
  if (language && !findLanguage(language)) bad(`unsupported language for $text: "${language}"`);
  return {
    kind: "text",
    search: operand.get("$search") as string,
    language,
    caseSensitive: operand.get("$caseSensitive") === true,
    diacriticSensitive: operand.get("$diacriticSensitive") === true,
  };
}

function parseJsonSchema(operand: Value, scope: Scope): Condition {
  if (scope.restricted) fail("QueryFeatureNotAllowed", "$jsonSchema is not allowed in this context");
  if (!isDoc(operand)) fail("TypeMismatch", "$jsonSchema must be an object");
  return { kind: "jsonSchema", schema: operand };
}

function parseSampleRate(operand: Value, scope: Scope): Condition {
  requireWholeDocument("$sampleRate", scope);
  if (!isNumeric(operand)) bad("argument to $sampleRate must be a numeric type");
  const rate = toNumber(operand);
  if (!(rate >= 0 && rate <= 1)) bad("numeric argument to $sampleRate must be in [0, 1]");
  return { kind: "sampleRate", rate };
}

function parseConstant(name: string, operand: Value, constant: Condition): Condition {
  return exactInteger(operand) === 1n ? constant : fail("FailedToParse", `${name} must be an integer value of 1`);
}

function compare(path: string, operator: ComparisonOperator, value: Value): Condition {
  if (value instanceof Undefined) bad("cannot compare to undefined");
  if (value instanceof Regex && operator !== "$eq") bad(`Can't have RegEx as arg to predicate over field '${path}'.`);
  return { kind: "compare", path, operator, value };
}

function parseNotEqual(path: string, operand: Value): Condition {
  return operand instanceof Regex ? bad("Can't have regex as arg to $ne.") : not(compare(path, "$eq", operand));
}

function parseIn(name: string, path: string, operand: Value): Condition {
  if (!Array.isArray(operand)) bad(`${name} needs an array`);
  if (operand.length === 0) return NEVER;
  const values: Value[] = [];
  const patterns: Regex[] = [];
  for (const member of operand) {
    if (hasOperators(member)) bad(`cannot nest $ under ${name}`);
    if (member instanceof Undefined) bad(`${name} cannot compare to undefined`);
    if (member instanceof Regex) patterns.push(member);
    else values.push(member);
  }
  return operand.length === 1 ? parseLiteral(path, operand[0]) : { kind: "in", path, values, patterns };
}

function parseType(path: string, operand: Value): Condition {
  const types = parseTypes(operand);
  return types.length > 0
    ? { kind: "type", path, types }
    : fail("FailedToParse", `${path} must match at least one type`);
}

function parseRegex(path: string, operand: Value, _scope: Scope, siblings: Doc): Condition {
  const options = siblings.has("$options") ? siblings.get("$options") : "";
  if (typeof options !== "string") bad("$options has to be a string");
  if (typeof operand === "string") return parseLiteral(path, new Regex(operand, options));
  if (!(operand instanceof Regex)) bad("$regex has to be a string");
  if (operand.flags && options) fail(51075, "options set in both $regex and $options");
  return parseLiteral(path, new Regex(operand.pattern, operand.flags || options));
}

function parseNot(path: string, operand: Value, scope: Scope): Condition {
  if (operand instanceof Regex) return not(parseLiteral(path, operand));
  if (!isDoc(operand)) bad("$not argument must be a regex or an object");
  if (operand.size === 0) bad("$not argument must be a non-empty object");
  return not(parseOperators(path, operand, scope));
}

function parseAll(path: string, operand: Value, scope: Scope): Condition {
  if (!Array.isArray(operand)) bad("$all needs an array");
  if (operand.length === 0) return NEVER;
  const operatorOf = (member: Value): string => (isDoc(member) && firstName(member)) || "";
  const ofElemMatches = operatorOf(operand[0]) === "$elemMatch";
  const clauses = operand.map((member) => {
    if (!ofElemMatches) {
      return isValueOperator(operatorOf(member)) ? bad("no $ expressions in $all") : parseLiteral(path, member);
    }
    if (operatorOf(member) !== "$elemMatch") bad("$all/$elemMatch has to be consistent");
    return parseElemMatch(path, (member as Doc).get("$elemMatch") as Value, scope);
  });
  return allOf(clauses);
}

function parseElemMatch(path: string, operand: Value, outer: Scope): Condition {
  if (!isDoc(operand)) bad("$elemMatch needs an Object");
  const scope: Scope = { ...outer, inElement: true };
  const first = firstName(operand) ?? "";
  const testsFields =
    !first.startsWith("$") || DOCUMENT_OPERATORS.has(first) || DBREF_NAMES.some((name) => operand.has(name));
  if (testsFields) return { kind: "elemMatchObject", path, child: parseDocument(operand, scope) };
  return { kind: "elemMatchValue", path, child: parseOperators("", operand, scope) };
}
