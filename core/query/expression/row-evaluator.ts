// Evaluates a list of expressions on each row of a batch.
import { readInt32 } from "../../base/decode.ts";
import { rawDocument } from "../../base/raw.ts";
import type { QueryContext } from "../context.ts";
import { EncodedRows, type Rows } from "../rows/rows.ts";
import { forEachSliced, type Sliced } from "../slicing.ts";
import { dependenciesOf, noDependencies, topLevelFields } from "./analysis.ts";
import { compileExpression } from "./compile.ts";
import type { Result } from "./operands.ts";
import type { Evaluator, VariableCell } from "./operator.ts";
import type { Expression } from "./tree.ts";

export interface RowEvaluatorOptions {
  /** Says of each expression whether its value may be lazy (base/raw.ts), because it is only kept or written out. */
  readonly isLazy?: readonly boolean[];
  /** The local variables that the caller sets before each batch. */
  readonly cells?: ReadonlyMap<string, VariableCell>;
}

/**
 * Takes one row's values, in a list that is used again for the next. `at` is where the row starts in the bytes of
 * encoded rows. It is called once for each row, in order. If it returns true, the batch pauses after this row.
 */
export type RowVisitor = (values: readonly Result[], index: number, at: number) => unknown;

export class RowEvaluator {
  private readonly evaluators: Evaluator[];
  private readonly isRawRoot: boolean[];
  private readonly fields: ReadonlySet<string> | undefined;

  constructor(
    private readonly expressions: readonly Expression[],
    context: QueryContext,
    { isLazy = [], cells }: RowEvaluatorOptions = {},
  ) {
    this.evaluators = expressions.map((expression) => compileExpression(expression, context, cells));
    this.isRawRoot = expressions.map((each, i) => isLazy[i] && each.kind === "path" && each.path === "");
    const dependencies = noDependencies();
    for (const [i, each] of this.expressions.entries()) if (!this.isRawRoot[i]) dependenciesOf(each, dependencies);
    this.fields = topLevelFields(dependencies.paths);
  }

  *forEach(rows: Rows, visit: RowVisitor): Sliced<void> {
    const documents = rows.documents(this.fields);
    const bytes = rows instanceof EncodedRows ? rows.bytes : undefined;
    const all: Result[][] = [];
    yield* forEachSliced(documents, (document) => all.push(this.evaluators.map((evaluate) => evaluate(document))));
    for (let index = 0, at = 0; index < all.length; index++) {
      const values = all[index];
      for (let i = 0; bytes && i < values.length; i++) if (this.isRawRoot[i]) values[i] = rawDocument(bytes, at);
      if (visit(values, index, at) === true) yield;
      if (bytes) at += readInt32(bytes, at);
    }
  }
}
