// Stages that read other sources and may have to wait for them. Such a stage is a plain generator, and not an
// asynchronous one, so that it makes no promise while all that it reads is at hand.
import { type MaybePromise, mustYield, release } from "../../base/pace.ts";
import { EncodedRows, NO_ROWS, type RowSource, type Rows, SLICE_BYTES } from "../rows/rows.ts";
import { BATCH_DOCUMENTS } from "./source.ts";

/** Yields a batch of output, a promise to wait for, or undefined wherever it can pause. */
export type StageSteps<T = void> = Generator<Rows | Promise<unknown> | undefined, T, unknown>;
type Step = IteratorResult<Rows | Promise<unknown> | undefined, void>;

export function* waitFor<T>(result: MaybePromise<T>): StageSteps<T> {
  return result instanceof Promise ? ((yield result) as T) : result;
}

/** Visits each batch that is not empty, until `stops` says so. It closes the source, however the loop ends. */
export function* forEachBatch(source: RowSource, visit: (rows: Rows) => StageSteps, stops?: () => boolean): StageSteps {
  try {
    while (!source.isDone && !stops?.()) {
      const next = source.next(BATCH_DOCUMENTS, SLICE_BYTES);
      const rows = next instanceof Promise ? ((yield next) as Rows) : next;
      if (rows.count > 0) yield* visit(rows);
      if (!source.isDone) yield;
    }
  } finally {
    release(() => source.close());
  }
}

/** Takes rows as BSON. They are the leading ones of `given`, which may be decoded. */
type EncodedVisitor = (rows: EncodedRows, given: Rows) => StageSteps;

/** Visits a batch that is not empty, in parts if it encodes to many bytes. */
export function* visitEncoded(batch: Rows, visit: EncodedVisitor): StageSteps {
  for (let rest = batch; ; yield) {
    const rows = rest.encoded(SLICE_BYTES);
    yield* visit(rows, rest);
    if (rows.count === rest.count) return;
    rest = rest.cut(rows.count)[1];
  }
}

/** Works like `forEachBatch`, on BSON. */
export function forEachEncoded(source: RowSource, visit: EncodedVisitor, stops?: () => boolean): StageSteps {
  return forEachBatch(
    source,
    (rows) => (rows instanceof EncodedRows ? visit(rows, rows) : visitEncoded(rows, visit)),
    stops,
  );
}

/** Runs the steps. Closing it runs their `finally` and closes `input`. */
export class StepSource implements RowSource {
  isDone = false;
  private isClosed = false;
  private isWaiting = false;

  constructor(
    private readonly steps: StageSteps,
    private readonly input: Pick<RowSource, "close">,
  ) {}

  next(): MaybePromise<Rows> {
    return this.follow(this.steps.next());
  }

  close(): MaybePromise<void> {
    this.isClosed = true;
    // Steps that wait may be opening a cursor, which only they can close. `follow` ends them once they have it.
    if (!this.isWaiting) this.steps.return();
    return this.input.close();
  }

  private follow(first: Step): MaybePromise<Rows> {
    let step = first;
    while (!step.done && !step.value && !this.isClosed && !mustYield()) step = this.steps.next();
    this.isWaiting = step.value instanceof Promise;
    this.isDone = step.done === true;
    if (step.value instanceof Promise) {
      return step.value.then(
        (value) => this.follow(this.steps.next(value)),
        (error) => this.follow(this.steps.throw(error)),
      );
    }
    if (this.isClosed) this.steps.return();
    return step.value ?? NO_ROWS;
  }
}
