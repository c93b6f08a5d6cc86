// What a blocking stage reads from each row. An input is most often one expression, but may be put together from several.
import type { Doc } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import type { Rows } from "../rows/rows.ts";
import type { Sliced } from "../slicing.ts";
import { compileExpression } from "./compile.ts";
import type { Result } from "./operands.ts";
import { RowEvaluator, type RowVisitor } from "./row-evaluator.ts";
import type { Expression } from "./tree.ts";

export interface RowInput<T extends Result = Result> {
  readonly operands: readonly Expression[];
  /** Says of each operand whether its value may be lazy (base/raw.ts). */
  readonly isLazy: readonly boolean[];
  /** Makes the input from the operands' values, which start at `from`. Without this, the one operand is the input. */
  readonly combine?: (values: readonly Result[], from: number) => T;
}

export type CombinedInput<T extends Result> = Required<RowInput<T>>;

export function inputOf(expression: Expression, isLazy = false): RowInput {
  return { operands: [expression], isLazy: [isLazy] };
}

/** Returns the input with `change` applied to it. */
export function mapInput<T extends Result>(input: RowInput, change: (value: Result) => T): CombinedInput<T> {
  const { combine } = input;
  return { ...input, combine: (values, from) => change(combine ? combine(values, from) : values[from]) };
}

/** Returns the function that reads the input from a decoded document, within an evaluation. */
export function compileInput({ operands, combine }: RowInput, context: QueryContext): (document: Doc) => Result {
  const evaluators = operands.map((operand) => compileExpression(operand, context));
  return combine
    ? (document) =>
        combine(
          evaluators.map((evaluate) => evaluate(document)),
          0,
        )
    : evaluators[0];
}

/** Reads several inputs in one walk over each row. */
export class RowInputs {
  private readonly evaluator: RowEvaluator;

  constructor(
    private readonly inputs: readonly RowInput[],
    context: QueryContext,
  ) {
    const operands = inputs.flatMap((input) => input.operands);
    this.evaluator = new RowEvaluator(operands, context, { isLazy: inputs.flatMap((input) => input.isLazy) });
  }

  /** Works like `RowEvaluator.forEach`, with one value for each input. */
  forEach(rows: Rows, visit: RowVisitor): Sliced<void> {
    const { inputs } = this;
    if (inputs.every(({ combine }) => !combine)) return this.evaluator.forEach(rows, visit);
    const combined: Result[] = inputs.map(() => null);
    return this.evaluator.forEach(rows, (values, index, at) => {
      for (let i = 0, from = 0; i < inputs.length; from += inputs[i++].operands.length) {
        const { combine } = inputs[i];
        combined[i] = combine ? combine(values, from) : values[from];
      }
      return visit(combined, index, at);
    });
  }
}
