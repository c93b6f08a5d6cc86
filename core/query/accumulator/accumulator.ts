// What `$group`, the bucket stages and windows know of an accumulator.
import { fail } from "../../base/errors.ts";
import { decoded } from "../../base/raw.ts";
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { compileExpression } from "../expression/compile.ts";
import { compileNamed, type Evaluator, type OperandShape, singleShape } from "../expression/operator.ts";
import { inputOf, type RowInput } from "../expression/row-inputs.ts";
import { argumentOf, type Expression, type OperatorCall } from "../expression/tree.ts";
import type { SortOrder } from "../sort.ts";

export interface Accumulator {
  /** Adds one input, which is undefined if it is missing. */
  add(value: Value | undefined): void;
  /** Returns what has been gathered, as a value that can be stored or sent. Later additions leave that value alone. */
  state(): Value;
  /** Merges the state of another accumulator, whose inputs came after this one's. */
  merge(state: Value): void;
  result(): Value;
  /** Returns the result over a sliding window, where MongoDB gives that another type than `result`. */
  slidingResult?(): Value;
  /** Gives the lazy values that it holds bytes of their own, so that the batches that they came in can be freed. */
  retain?(): void;
}

/** Counts the heap bytes that a group of accumulators holds. */
export interface MemoryMeter {
  bytes: number;
}

/** A parsed accumulator. Its `sortBy`, if it takes one, is among its options as text too. */
export interface AccumulatorCall extends OperatorCall {
  readonly sortBy?: SortOrder;
}

export interface CompiledAccumulator {
  /** What to `add` for a row. */
  readonly input: RowInput;
  /** True if it only keeps values, so that its inputs, states and results may be lazy (base/raw.ts). */
  readonly keepsLazy?: boolean;
  /** The `_id` may be lazy. */
  create(meter: MemoryMeter, groupId: Value): Accumulator;
}

/** A row of the table of accumulators. */
export interface AccumulatorOperator {
  readonly parse: OperandShape<AccumulatorCall>;
  compile(call: AccumulatorCall, context: QueryContext): CompiledAccumulator;
  readonly runsJavaScript?: boolean;
}

export type AccumulatorTable = Readonly<Record<string, AccumulatorOperator>>;

/** Returns an accumulator whose operand is one expression. */
export function ofExpression(
  create: (meter: MemoryMeter, context: QueryContext) => Accumulator,
  keepsLazy = false,
): AccumulatorOperator {
  return {
    parse: singleShape,
    compile: ({ args }, context) => ({
      input: inputOf(args[0], keepsLazy),
      keepsLazy,
      create: (meter) => create(meter, context),
    }),
  };
}

/** Compiles each named argument as an expression of its own. */
export function compileArguments(call: OperatorCall, context: QueryContext): Record<string, Evaluator> {
  return compileNamed(call, { compile: (argument) => compileExpression(argument, context) });
}

/** Returns the input that is a named argument, which the call must have. */
export function namedInput(call: OperatorCall, name: string, isLazy = false): RowInput {
  return inputOf(argumentOf(call, name) as Expression, isLazy);
}

/** Returns the document on which an argument that may depend on a group's `_id` is evaluated. */
export function fieldsOfId(groupId: Value): Doc {
  const id = decoded(groupId);
  return isDoc(id) ? id : new Map();
}

export function requireEmptyOperand(operand: Value, name: string, code: "TypeMismatch" | number): void {
  if (!(operand instanceof Map) || operand.size > 0) fail(code, `${name} takes no arguments: write ${name}: {}`);
}
