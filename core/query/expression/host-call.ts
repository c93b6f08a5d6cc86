// A call that the engine lacks, such as `$dateToString`, within an expression that it evaluates. The engine finds the
// inputs, and calls back for the closure's result. So one such operator does not take a whole stage out of the engine.
import { MAX_HOST_CALL_BYTES } from "../../../asm/shared.ts";
import type { Computation } from "../../../bindings/engine/program-writer.ts";
import type { Operand } from "../../../bindings/engine/programs.ts";
import { elapsedMs } from "../../base/clock.ts";
import { decodeValue, valueSize } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { mustYield } from "../../base/pace.ts";
import { BsonType, type Doc, typeOf } from "../../base/values.ts";
import type { VariableCell } from "../context.ts";
import { attempt } from "../slicing.ts";
import { compileExpression } from "./compile.ts";
import type { Evaluator } from "./operator.ts";
import type { Expression, OperatorCall } from "./tree.ts";

/** What the host evaluates for an operand. */
interface HostPart {
  readonly expression: Expression;
  /** The variable by which the expression reads each of the operand's own operands. */
  readonly variables: readonly string[];
  readonly operatorCount: number;
}

/** A larger part is not written into another, since a chain of computed fields could make it grow exponentially. */
const MAX_MERGED_OPERATORS = 16;
/** The engine's slices allow for calls of about a microsecond. So many that take this long may end a slice early. */
const CALLS_PER_CHECK = 16;
const SLOW_MS = 1;
const NO_FIELDS: Doc = new Map();
const result = new BsonWriter();
const parts = new WeakMap<Operand, HostPart>();
let variableCount = 0;

/** `lowered` are the call's arguments. Those that call the host too become part of this call, which spares their crossings. */
export function lowerToHost(call: OperatorCall, lowered: readonly Operand[]): Operand {
  let operands: Operand[] = [];
  let variables: string[] = [];
  let operatorCount = 1;
  const args = call.args.map((argument, at): Expression => {
    if (argument.kind === "constant") return argument;
    const inner = parts.get(lowered[at]);
    if (!inner || operatorCount + inner.operatorCount > MAX_MERGED_OPERATORS) {
      const name = String(++variableCount);
      operands.push(lowered[at]);
      variables.push(name);
      return { kind: "variable", name, path: "" };
    }
    operands = operands.concat(lowered[at].operands ?? []);
    variables = variables.concat(inner.variables);
    operatorCount += inner.operatorCount;
    return inner.expression;
  });
  const part = { expression: { ...call, args }, variables, operatorCount };
  const operand: Operand = { operator: "host", operands, compute: computationOf(part) };
  parts.set(operand, part);
  return operand;
}

function computationOf({ expression, variables }: HostPart): Computation {
  const cells = variables.map((): VariableCell => ({ value: undefined }));
  const context = { cells: new Map(variables.map((name, i) => [name, cells[i]])), defersErrors: true };
  const isSlow = slownessCheck();
  let evaluate: Evaluator | undefined;
  const writeResult = (bytes: Buffer, start: number): void => {
    readInputs(bytes, start, cells);
    evaluate ??= compileExpression(expression, context);
    const value = evaluate(NO_FIELDS);
    result.reset().byte(typeOf(value));
    if (value !== undefined) result.value(typeOf(value), value);
  };
  return (bytes, at) => {
    if (isSlow() && mustYield()) return "later";
    if (!attempt(writeResult, bytes, at, undefined) || result.length > MAX_HOST_CALL_BYTES) return "maybe";
    const { bytes: written, length } = result;
    for (let i = 0; i < length; i++) bytes[at + i] = written[i];
    return "yes";
  };
}

function readInputs(bytes: Buffer, start: number, cells: readonly VariableCell[]): void {
  for (let i = 0, at = start; i < cells.length; i++) {
    const type = bytes[at++];
    cells[i].value = type === BsonType.missing ? undefined : decodeValue(bytes, type, at);
    if (type !== BsonType.missing) at += valueSize(bytes, type, at);
  }
}

function slownessCheck(): () => boolean {
  let calls = 0;
  let checkedMs = 0;
  return () => {
    if (++calls % CALLS_PER_CHECK !== 0) return false;
    const beforeMs = checkedMs;
    checkedMs = elapsedMs();
    return beforeMs > 0 && checkedMs - beforeMs > SLOW_MS;
  };
}
