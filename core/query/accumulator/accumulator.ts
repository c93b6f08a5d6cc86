// What `$group`, the bucket stages and windows know of an accumulator.
import { fail } from "../../base/errors.ts";
import type { Doc, Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { compileExpression } from "../expression/expression.ts";

export interface Accumulator {
  /** Undefined is a missing value. */
  add(value: Value | undefined): void;
  /** What it has gathered so far, as a value that can be stored or sent. Later additions leave that value alone. */
  state(): Value;
  /** Takes in the state of another, whose values came after this one's. */
  merge(state: Value): void;
  result(): Value;
  /** The result, where MongoDB gives it another type over a window that documents leave. */
  slidingResult?(): Value;
}

/** Accumulators add to it the heap bytes that they hold on to. */
export interface Meter {
  bytes: number;
}

export interface AccumulatorDefinition {
  /** What to `add` for a document. */
  readonly input: (document: Doc) => Value | undefined;
  /** The top-level fields that `input` reads; undefined when it may read any. */
  readonly fields: ReadonlySet<string> | undefined;
  create(meter: Meter, groupId: Value): Accumulator;
}

export type AccumulatorParser = (operand: Value, context: QueryContext, name: string) => AccumulatorDefinition;
export type AccumulatorTable = Readonly<Record<string, AccumulatorParser>>;

/** An accumulator whose operand is one expression. */
export function ofExpression(create: (meter: Meter, context: QueryContext) => Accumulator): AccumulatorParser {
  return (operand, context) => {
    const { evaluate, fields } = compileExpression(operand, context);
    return { input: evaluate, fields, create: (meter) => create(meter, context) };
  };
}

export function requireEmptyOperand(operand: Value, name: string, code: "TypeMismatch" | number): void {
  if (!(operand instanceof Map) || operand.size > 0) fail(code, `${name} takes no arguments: write ${name}: {}`);
}
