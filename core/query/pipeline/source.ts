// How stages read and make sources. Rows stay in the form that their maker had until a stage asks for documents.
import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise, mustYield, nextTurn } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import { attachMetadata, editable, metadataOf } from "../annotations.ts";
import { ListSource, Transform } from "../rows/operators.ts";
import { DecodedRows, EncodedRows, NO_ROWS, type RowSource, type Rows, SLICE_BYTES } from "../rows/rows.ts";
import { forEachSliced, type Sliced } from "../slicing.ts";
import type { PipelineEnvironment } from "./environment.ts";

/** The most documents that a stage is handed at once, which bounds its work between two looks at the clock. */
export const BATCH_DOCUMENTS = 1024;
/** A pipeline first asks its input for this many, since it does not know yet how large they are. */
const FIRST_BATCH_DOCUMENTS = 128;

export type Batches = AsyncGenerator<Doc[], void>;

export function sourceOf(documents: Doc[]): RowSource {
  return new ListSource(new DecodedRows(documents));
}

/** Lets the event loop turn if it is due to, and throws if the operation must stop. */
export function pause(environment: PipelineEnvironment): MaybePromise<void> {
  return mustYield() ? nextTurn().then(() => environment.checkInterrupt()) : environment.checkInterrupt();
}

/** Emits a source's rows in batches that are not large, pausing before each. Only the last is empty. */
export class PacedSource implements RowSource {
  isDone = false;
  private rows: Rows = NO_ROWS;
  private wanted = FIRST_BATCH_DOCUMENTS;
  private isClosed = false;

  /** With `fields`, the readers of this source need only those top-level fields. */
  constructor(
    private readonly input: RowSource,
    private readonly environment: PipelineEnvironment,
    private readonly fields?: ReadonlySet<string>,
  ) {}

  next(): MaybePromise<Rows> {
    while (!this.isDone) {
      // A stage must not take an input that was cut short for a whole one: `$out` would commit it.
      if (this.isClosed) fail("QueryPlanKilled", "The pipeline was closed while it was running");
      if (mustYield()) return this.nextAfter(nextTurn());
      this.environment.checkInterrupt();
      if (this.rows.count > 0) return this.take();
      this.isDone = this.input.isDone;
      if (this.isDone) break;
      const rows = this.input.next(this.wanted, SLICE_BYTES);
      if (rows instanceof Promise) return this.nextAfter(rows.then((arrived) => this.accept(arrived)));
      this.accept(rows);
    }
    return NO_ROWS;
  }

  allowReuse(): void {
    this.input.allowReuse?.();
  }

  close(): MaybePromise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    this.rows = NO_ROWS;
    return this.input.close();
  }

  private nextAfter(wait: Promise<void>): Promise<Rows> {
    return wait.then(() => this.next());
  }

  private accept(rows: Rows): void {
    this.rows = rows;
    if (rows.count > 0) this.wanted = BATCH_DOCUMENTS;
  }

  private take(): Rows {
    const [head, rest] = this.rows.cut(BATCH_DOCUMENTS);
    this.rows = rest;
    if (!this.fields || !(head instanceof EncodedRows)) return head;
    return new EncodedRows(head.bytes, head.count, undefined, undefined, head.metadata, this.fields);
  }
}

/** Yields the leading parts of the output for one batch, and returns the last part. */
export type Expansion<Part = Doc[]> = Generator<Part, Part>;

/** Turns each batch into one or more, so that the work for a batch can pause and its output can be of any size. */
export class ExpandingRowSource extends Transform {
  private expansion: Expansion<Rows | Doc[]> | undefined;

  constructor(
    input: RowSource,
    private readonly expand: (rows: Rows) => Expansion<Rows | Doc[]>,
  ) {
    super(input);
  }

  override get isDone(): boolean {
    return this.expansion === undefined && this.input.isDone;
  }

  override next(wanted: number, roomBytes: number): MaybePromise<Rows> {
    return this.expansion ? this.resume(this.expansion) : super.next(wanted, roomBytes);
  }

  protected change(rows: Rows): Rows {
    return rows.count === 0 ? rows : this.resume(this.expand(rows));
  }

  private resume(expansion: Expansion<Rows | Doc[]>): Rows {
    const { done, value } = expansion.next();
    this.expansion = done ? undefined : expansion;
    return Array.isArray(value) ? new DecodedRows(value) : value;
  }
}

type Change = (document: Doc) => Doc | undefined;

/**
 * Changes each document in an evaluation of its own, and drops those for which `change` returns undefined. A result
 * gets the metadata of the document that it was made from.
 */
export function mapDocuments(input: RowSource, change: Change): RowSource {
  return new ExpandingRowSource(input, (rows) => changeEach(rows.documents(), change));
}

export function* changeEach(batch: Doc[], change: Change): Expansion {
  const output: Doc[] = [];
  const steps = forEachSliced(batch, (document) => {
    const result = change(document);
    if (!result) return;
    const metadata = metadataOf(document);
    // The result may be a constant or a part of another document, so it is copied.
    output.push(metadataOf(result) === metadata ? result : attachMetadata(editable(result), metadata));
  });
  while (!steps.next().done) yield output.splice(0);
  return output;
}

/** Runs sliced work within a stage. Each pause is an empty batch, after which the reader lets the event loop turn. */
export function* pausing<T>(steps: Sliced<T>): Generator<Doc[], T> {
  for (let step = steps.next(); ; step = steps.next()) {
    if (step.done) return step.value;
    if (mustYield()) yield [];
  }
}

/** Returns a source of the generator's batches. Closing it runs the generator's `finally` and closes `input`. */
export function generate(
  batches: AsyncGenerator<Rows | Doc[], void> | Generator<Rows | Doc[], void>,
  input?: RowSource,
): RowSource {
  const source = {
    isDone: false,
    next: (): MaybePromise<Rows> =>
      andThen(batches.next(), (step) => {
        source.isDone = step.done === true;
        if (step.done) return NO_ROWS;
        return Array.isArray(step.value) ? new DecodedRows(step.value) : step.value;
      }),
    async close(): Promise<void> {
      try {
        // The input goes first, so that a generator that is waiting on it comes to an end.
        await input?.close();
      } finally {
        await batches.return();
      }
    },
  };
  return source;
}

/** Yields a source's batches, but for the empty ones. It closes the source, however the loop ends. */
export function rowsOf(opening: MaybePromise<RowSource>): AsyncGenerator<Rows, void> {
  return readAll(opening, (rows) => rows);
}

/** Works like `rowsOf`, and decodes the rows. */
export function batchesOf(opening: MaybePromise<RowSource>): Batches {
  return readAll(opening, (rows) => rows.documents());
}

async function* readAll<T>(opening: MaybePromise<RowSource>, convert: (rows: Rows) => T): AsyncGenerator<T, void> {
  const source = await opening;
  try {
    while (!source.isDone) {
      if (mustYield()) await nextTurn();
      const rows = await source.next(BATCH_DOCUMENTS, SLICE_BYTES);
      if (rows.count > 0) yield convert(rows);
    }
  } finally {
    await source.close();
  }
}

export async function drain(source: MaybePromise<RowSource>): Promise<Doc[]> {
  const documents: Doc[] = [];
  for await (const batch of batchesOf(source)) {
    for (const document of batch) documents.push(document);
  }
  return documents;
}
