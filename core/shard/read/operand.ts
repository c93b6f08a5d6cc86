// Turns an aggregation expression into the engine's operand, if the engine has all of its operators.
import type { Operand } from "../../../bindings/engine/programs.ts";
import { BsonWriter } from "../../base/encode.ts";
import { type Doc, firstName, isDoc, typeOf, type Value } from "../../base/values.ts";

/** The operand for a dotted path, where the empty one is the whole document. Undefined if the engine cannot give it. */
export type PathResolver = (path: string) => Operand | undefined;

const FIELD_PATH = /^\$[^$]/;
/** Each branch of a `$switch` nests one deeper. */
const MAX_BRANCHES = 64;
const ARITHMETIC = new Map<string, Operand["operator"]>([
  ["$add", "add"],
  ["$subtract", "subtract"],
  ["$multiply", "multiply"],
  ["$divide", "divide"],
]);
/** With how many operands they are pushed. */
const OTHERS = new Map<string, readonly [Operand["operator"], count?: number]>([
  ["$and", ["and"]],
  ["$or", ["or"]],
  ["$not", ["not", 1]],
  ["$cond", ["cond", 3]],
  ["$ifNull", ["ifNull", 2]],
  ["$size", ["size", 1]],
  ["$floor", ["floor", 1]],
  ["$ceil", ["ceil", 1]],
  ["$abs", ["abs", 1]],
  ["$mod", ["mod", 2]],
  ["$arrayElemAt", ["elementAt", 2]],
]);
/** A comparison's place here is its bits: 1 holds for less, 2 for equal, 4 for greater. */
const COMPARISONS = ["", "$lt", "$eq", "$lte", "$gt", "$ne", "$gte"];
const DATE_PARTS = ["$year", "$month", "$dayOfMonth", "$dayOfWeek", "$hour", "$minute"];

export const storedPath: PathResolver = (path) => (path === "" ? undefined : { operator: "path", path });

/** The expression must be valid, and compare without a collation. */
export function compileOperand(spec: Value | undefined, resolve = storedPath): Operand | undefined {
  if (spec === undefined || Array.isArray(spec)) return undefined;
  if (spec === "$$ROOT") return resolve("");
  if (typeof spec === "string" && spec.startsWith("$"))
    return FIELD_PATH.test(spec) ? resolve(spec.slice(1)) : undefined;
  if (!isDoc(spec)) return constant(spec);
  const name = firstName(spec) ?? "";
  const given = spec.get(name) ?? null;
  if (name === "$literal" || name === "$const") return constant(given);
  if (name === "$switch") return compileSwitch(given as Doc, resolve);
  const listed = name === "$cond" && isDoc(given) ? ["if", "then", "else"].map((part) => given.get(part)) : given;
  const operands = (Array.isArray(listed) ? listed : [listed]).map((operand) => compileOperand(operand, resolve));
  return name !== "" && operands.every((operand) => operand !== undefined) ? apply(name, operands) : undefined;
}

/** As nested `$cond`s. Without a default the last gives what the engine cannot judge, so the host raises the error. */
function compileSwitch(spec: Doc, resolve: PathResolver): Operand | undefined {
  const branches = spec.get("branches") as Doc[];
  if (branches.length > MAX_BRANCHES) return undefined;
  const unsure: Operand = { operator: "size", operands: [constant(null)] };
  return branches.reduceRight(
    (otherwise: Operand | undefined, branch) => {
      const [test, value] = ["case", "then"].map((part) => compileOperand(branch.get(part), resolve));
      return test && value && otherwise && { operator: "cond", operands: [test, value, otherwise] };
    },
    spec.has("default") ? compileOperand(spec.get("default"), resolve) : unsure,
  );
}

function apply(name: string, operands: Operand[]): Operand | undefined {
  if (name === "$first" || name === "$last") {
    return apply("$arrayElemAt", [...operands, constant(name === "$first" ? 0 : -1)]);
  }
  const arithmetic = ARITHMETIC.get(name);
  if (arithmetic) return operands.length === 2 ? { operator: arithmetic, operands } : undefined;
  if (COMPARISONS.includes(name)) return { operator: "compare", variant: COMPARISONS.indexOf(name), operands };
  if (DATE_PARTS.includes(name)) return { operator: "datePart", variant: DATE_PARTS.indexOf(name), operands };
  const [operator, count = operands.length] = OTHERS.get(name) ?? [];
  return operator && operands.length === count ? { operator, operands } : undefined;
}

export function constant(value: Value): Operand {
  const writer = new BsonWriter(32);
  writer.value(typeOf(value), value);
  return { operator: "constant", variant: typeOf(value), bytes: writer.view().toString("latin1") };
}
