// The plumbing between stages.

import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise, mustYield, nextTurn } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import { attachMetadata, editable, metadataOf } from "../annotations.ts";
import { forEachSliced, type Sliced, shouldPause } from "../slicing.ts";
import { heapSize } from "../spill/budget.ts";
import type { PipelineEnvironment, Source } from "./environment.ts";

/** The most documents that a stage is handed at once, which bounds its work between two looks at the clock. */
export const BATCH_DOCUMENTS = 1024;
/** A stage that makes documents of its own ends a batch at about this size. */
const BATCH_BYTES = 1024 * 1024;
const SAMPLED_EVERY = 16;

export type Batches = AsyncGenerator<Doc[], void>;
/** Documents one by one, with undefined wherever their maker can pause. */
export type Documents = Iterable<Doc | undefined>;

export function sourceOf(documents: Doc[]): Source {
  let left = documents.length > 0 ? documents : undefined;
  return {
    next(): Doc[] | undefined {
      const batch = left;
      left = undefined;
      return batch;
    },
    close(): void {
      left = undefined;
    },
  };
}

/** Lets the event loop turn if it is due to, and throws if the operation must stop. */
export function pause(environment: PipelineEnvironment): MaybePromise<void> {
  return mustYield() ? nextTurn().then(() => environment.checkInterrupt()) : environment.checkInterrupt();
}

/** Gives a source's documents in batches that are neither empty nor large, pausing before each. It closes only once. */
export class PacedSource implements Source {
  private batch: Doc[] = [];
  private at = 0;
  private ended = false;
  private closed = false;
  private wasCutShort = false;

  constructor(
    private readonly input: Source,
    private readonly environment: PipelineEnvironment,
  ) {}

  next(): MaybePromise<Doc[] | undefined> {
    while (!this.ended) {
      if (mustYield()) return this.nextAfter(nextTurn());
      this.environment.checkInterrupt();
      if (this.at < this.batch.length) return this.cut();
      const result = this.input.next();
      if (result instanceof Promise) return this.nextAfter(result.then((batch) => this.accept(batch)));
      this.accept(result);
    }
    // A stage must not take an input that was cut short for a whole one: `$out` would commit it.
    if (this.wasCutShort) fail("QueryPlanKilled", "The pipeline was closed while it was running");
    return undefined;
  }

  close(): MaybePromise<void> {
    if (this.closed) return;
    this.closed = true;
    this.wasCutShort = !this.ended;
    this.accept(undefined);
    return this.input.close();
  }

  private nextAfter(wait: Promise<void>): Promise<Doc[] | undefined> {
    return wait.then(() => this.next());
  }

  private accept(batch: Doc[] | undefined): void {
    if (!batch) this.ended = true;
    this.batch = batch ?? [];
    this.at = 0;
  }

  private cut(): Doc[] {
    const { batch, at } = this;
    this.at += BATCH_DOCUMENTS;
    return batch.length <= BATCH_DOCUMENTS ? batch : batch.slice(at, this.at);
  }
}

export function mapBatches(input: Source, change: (batch: Doc[]) => Doc[]): Source {
  const changeBatch = (batch: Doc[] | undefined): Doc[] | undefined => batch && change(batch);
  return { next: () => andThen(input.next(), changeBatch), close: () => input.close() };
}

/** Changes each document in an evaluation of its own, and drops those for which `change` returns undefined. */
export function mapDocuments(input: Source, change: (document: Doc) => Doc | undefined): Source {
  let output: Doc[] = [];
  let steps: Sliced<void> | undefined;
  const visit = (document: Doc): void => {
    const changed = change(document);
    if (!changed) return;
    const metadata = metadataOf(document);
    // The result may be a constant or a part of another document, so it is copied.
    output.push(metadataOf(changed) === metadata ? changed : attachMetadata(editable(changed), metadata));
  };
  const nextSlice = (batchSteps: Sliced<void>): Doc[] => {
    output = [];
    steps = batchSteps.next().done ? undefined : batchSteps;
    return output;
  };
  const start = (batch: Doc[] | undefined): Doc[] | undefined => batch && nextSlice(forEachSliced(batch, visit));
  return { next: () => (steps ? nextSlice(steps) : andThen(input.next(), start)), close: () => input.close() };
}

/** Runs sliced work within a stage. Each pause is an empty batch, after which the reader lets the event loop turn. */
export function* pausing<T>(steps: Sliced<T>): Generator<Doc[], T> {
  for (let step = steps.next(); ; step = steps.next()) {
    if (step.done) return step.value;
    if (mustYield()) yield [];
  }
}

/** Closing it runs the generator's `finally` blocks, and closes the input that the generator reads. */
export function generate(batches: Batches, input?: Source): Source {
  return {
    next: () => batches.next().then((step) => (step.done ? undefined : step.value)),
    async close(): Promise<void> {
      try {
        // The input goes first, so that a generator that is waiting on it comes to an end.
        await input?.close();
      } finally {
        await batches.return();
      }
    },
  };
}

/** A source's batches, for `for await`. It is closed when the loop ends, however that happens. */
export async function* batchesOf(opening: MaybePromise<Source>): Batches {
  const source = await opening;
  try {
    for (let batch = await source.next(); batch; batch = await source.next()) yield batch;
  } finally {
    await source.close();
  }
}

export async function drain(source: MaybePromise<Source>): Promise<Doc[]> {
  const documents: Doc[] = [];
  for await (const batch of batchesOf(source)) {
    for (const document of batch) documents.push(document);
  }
  return documents;
}

/** Gathers documents that are made one by one into batches. Large ones, as judged by a sample, make small batches. */
export function* inBatches(documents: Documents): Generator<Doc[], void> {
  let batch: Doc[] = [];
  let bytes = 0;
  for (const document of documents) {
    if (document) {
      if (batch.length % SAMPLED_EVERY === 0) bytes += SAMPLED_EVERY * heapSize(document);
      if (batch.push(document) < BATCH_DOCUMENTS && bytes < BATCH_BYTES && !shouldPause()) continue;
    } else if (!mustYield()) {
      continue;
    }
    yield batch;
    batch = [];
    bytes = 0;
  }
  if (batch.length > 0) yield batch;
}

export function sourceOfEach(documents: Documents): Source {
  const batches = inBatches(documents);
  return {
    next: () => batches.next().value ?? undefined,
    close(): void {
      batches.return();
    },
  };
}
