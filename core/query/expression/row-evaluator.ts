// Evaluates a list of expressions on each row of a batch: on the rows' bytes where it can, and else by the closures.
import { decode, readInt32 } from "../../base/decode.ts";
import { rawDocument } from "../../base/raw.ts";
import type { Doc } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { afterEnoughRows, EncodedRows, type Rows, type WhenWorthIt } from "../rows/rows.ts";
import { attempt, evaluated, forEachSliced, type Sliced, shouldPause } from "../slicing.ts";
import { dependenciesOf, noDependencies, topLevelFields } from "./analysis.ts";
import { compileExpression } from "./compile.ts";
import { generateProgram, type Program } from "./generated/program.ts";
import type { Result } from "./operands.ts";
import type { Evaluator } from "./operator.ts";
import type { Expression } from "./tree.ts";

/**
 * Takes one row's values, in a list that is used again for the next. `at` is where the row starts in the bytes of
 * encoded rows. It is called once for each row, in order. If it returns true, the batch pauses after this row.
 */
export type RowVisitor = (values: readonly Result[], index: number, at: number) => unknown;

export interface RowEvaluatorOptions {
  /** Says of each expression whether its value may be lazy (base/raw.ts), because it is only kept or written out. */
  readonly isLazy?: readonly boolean[];
}

/** How far the evaluation of a batch has come. */
interface Progress {
  index: number;
  at: number;
}

export class RowEvaluator {
  private readonly evaluators: Evaluator[];
  /** Says of each expression whether it is the whole document and may be raw, which needs no decoding. */
  private readonly isRawRoot: boolean[];
  private readonly fields: ReadonlySet<string> | undefined;
  private readonly programFor: WhenWorthIt<Program>;

  constructor(expressions: readonly Expression[], context: QueryContext, { isLazy = [] }: RowEvaluatorOptions = {}) {
    this.evaluators = expressions.map((expression) => compileExpression(expression, context));
    this.isRawRoot = expressions.map((each, i) => isLazy[i] === true && each.kind === "path" && each.path === "");
    const dependencies = noDependencies();
    for (const [i, each] of expressions.entries()) if (!this.isRawRoot[i]) dependenciesOf(each, dependencies);
    this.fields = topLevelFields(dependencies.paths);
    this.programFor = afterEnoughRows(() => generateProgram(expressions, context, isLazy));
  }

  forEach(rows: Rows, visit: RowVisitor): Sliced<void> {
    const program = rows instanceof EncodedRows && this.programFor(rows.count, rows.bytes.length);
    return program ? this.forEachOnBytes(program, rows, visit) : this.forEachDecoded(rows, visit);
  }

  private *forEachOnBytes(program: Program, rows: EncodedRows, visit: RowVisitor): Sliced<void> {
    const { bytes, count } = rows;
    for (const progress = { index: 0, at: 0 }; progress.index < count; ) {
      if (!visitSome(program, rows, progress, visit)) {
        const { index, at } = progress;
        const document = decode(bytes, at, this.fields);
        progress.index++;
        progress.at += readInt32(bytes, at);
        const values = yield* evaluated(() => this.evaluate(document));
        if (visit(this.withRawRoots(values, bytes, at), index, at) !== true && !shouldPause()) continue;
      }
      yield;
    }
  }

  private *forEachDecoded(rows: Rows, visit: RowVisitor): Sliced<void> {
    const bytes = rows instanceof EncodedRows ? rows.bytes : undefined;
    const pending: Result[][] = [];
    const steps = forEachSliced(rows.documents(this.fields), (document) => pending.push(this.evaluate(document)));
    for (let index = 0, at = 0; ; yield) {
      const { done } = steps.next();
      for (const values of pending.splice(0)) {
        if (visit(bytes ? this.withRawRoots(values, bytes, at) : values, index++, at) === true || shouldPause()) yield;
        if (bytes) at += readInt32(bytes, at);
      }
      if (done) return;
    }
  }

  private evaluate(document: Doc): Result[] {
    return this.evaluators.map((evaluate) => evaluate(document));
  }

  private withRawRoots(values: Result[], bytes: Buffer, at: number): Result[] {
    for (let i = 0; i < values.length; i++) if (this.isRawRoot[i]) values[i] = rawDocument(bytes, at);
    return values;
  }
}

/** Goes on until a pause or the end. Returns false, with that row next, if the program gives up. */
function visitSome(program: Program, { bytes, count }: EncodedRows, progress: Progress, visit: RowVisitor): boolean {
  const values: Result[] = [];
  while (progress.index < count) {
    const { index, at } = progress;
    if (!attempt(program, bytes, at, values)) return false;
    progress.index++;
    progress.at += readInt32(bytes, at);
    if (visit(values, index, at) === true || shouldPause()) break;
  }
  return true;
}
