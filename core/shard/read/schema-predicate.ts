// Turns the common keywords of a `$jsonSchema` into the engine's tests. The others are "unknown", and json-schema.ts decides.
//
// A filter's test of a path looks into arrays, and a schema's keyword does not. So each test here is made only of a
// value that is no array, and below objects that are none.
import type { Test } from "../../../bindings/engine/programs.ts";
import { BsonType, type Doc, isNumeric, Regex, toNumber, type Value } from "../../base/values.ts";
import type { ComparisonOperator, PathCondition } from "../../query/filter/condition.ts";
import { schemaTypes } from "../../query/filter/json-schema.ts";
import { parseTypes } from "../../query/filter/operands.ts";

const UNKNOWN: Test = { kind: "unknown" };
const TRUE: Test = { kind: "and", children: [] };
const NUMBER_TYPES = parseTypes("number");
/** A larger schema would take too long to describe to the engine. */
const MAX_KEYWORDS = 500;
const MAX_DEPTH = 10;

const all = (...children: Test[]): Test => ({ kind: "and", children });
const any = (...children: Test[]): Test => ({ kind: "or", children });
const not = (child: Test): Test => ({ kind: "not", children: [child] });

/** The schema must be valid. `compileLeaf` compiles a filter's test of a path, without a collation. */
export function schemaTest(schema: Doc, compileLeaf: (condition: PathCondition) => Test): Test {
  return new SchemaCompiler(compileLeaf).compile(schema, "", 0);
}

class SchemaCompiler {
  private keywordsLeft = MAX_KEYWORDS;

  constructor(private readonly compileLeaf: (condition: PathCondition) => Test) {}

  /** The path must have a value. The empty one is the document. */
  compile(schema: Doc, path: string, depth: number): Test {
    this.keywordsLeft -= schema.size;
    if (this.keywordsLeft < 0 || depth > MAX_DEPTH) return UNKNOWN;
    return all(...Array.from(schema.keys(), (name) => this.keyword(schema, name, path, depth + 1)));
  }

  private keyword(schema: Doc, name: string, path: string, depth: number): Test {
    const operand = schema.get(name) as Value;
    const inner = (each: Value): Test => this.compile(each as Doc, path, depth);
    switch (name) {
      case "title":
      case "description":
      case "exclusiveMinimum":
      case "exclusiveMaximum":
        return TRUE;
      case "type":
      case "bsonType":
        return hasType(path, schemaTypes(operand, name));
      case "not":
        return not(inner(operand));
      case "allOf":
      case "anyOf":
        if ((operand as Value[]).length > this.keywordsLeft) return UNKNOWN;
        return (name === "allOf" ? all : any)(...(operand as Value[]).map(inner));
      case "required":
        return this.ofFields(path, operand as string[], (field) => ({ kind: "exists", path: field }));
      case "properties":
        return this.ofFields(path, [...(operand as Doc).keys()], (field, key) =>
          any(not({ kind: "exists", path: field }), this.compile((operand as Doc).get(key) as Doc, field, depth)),
        );
      default:
        return path === "" ? UNKNOWN : this.valueKeyword(schema, name, path);
    }
  }

  private valueKeyword(schema: Doc, name: string, path: string): Test {
    const operand = schema.get(name) as Value;
    const bound = (operator: ComparisonOperator): Test =>
      isPlainValue(operand)
        ? only(path, NUMBER_TYPES, this.compileLeaf({ kind: "compare", path, operator, value: operand }))
        : UNKNOWN;
    if (name === "minimum") return bound(schema.get("exclusiveMinimum") ? "$gt" : "$gte");
    if (name === "maximum") return bound(schema.get("exclusiveMaximum") ? "$lt" : "$lte");
    if (name === "pattern") {
      return only(
        path,
        [BsonType.string],
        this.compileLeaf({ kind: "regex", path, regex: new Regex(operand as string, "") }),
      );
    }
    if (name !== "enum" || !(operand as Value[]).every(isPlainValue)) return UNKNOWN;
    return all(not(isArray(path)), this.compileLeaf({ kind: "in", path, values: operand as Value[], patterns: [] }));
  }

  /** A name with a dot is a path of its own, which may lead through arrays. */
  private ofFields(path: string, names: readonly string[], test: (field: string, name: string) => Test): Test {
    this.keywordsLeft -= names.length;
    if (this.keywordsLeft < 0) return UNKNOWN;
    const tests = names.map((name) =>
      name === "" || /[.\0]/.test(name) ? UNKNOWN : test(path ? `${path}.${name}` : name, name),
    );
    return only(path, [BsonType.object], all(...tests));
  }
}

function isPlainValue(value: Value): boolean {
  return isNumeric(value) ? !Number.isNaN(toNumber(value)) : typeof value === "string" || typeof value === "boolean";
}

function isArray(path: string): Test {
  return { kind: "types", path, types: [BsonType.array] };
}

function hasType(path: string, types: readonly number[]): Test {
  if (path === "") return types.includes(BsonType.object) ? TRUE : not(TRUE);
  const test: Test = { kind: "types", path, types };
  return types.includes(BsonType.array) ? test : all(not(isArray(path)), test);
}

/** A keyword says nothing of values of other types. */
function only(path: string, types: readonly number[], test: Test): Test {
  return any(not(hasType(path, types)), test);
}
