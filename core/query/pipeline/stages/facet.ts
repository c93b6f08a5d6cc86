// `$facet`. Its pipelines run side by side on one pass over the input.
import { readInt32 } from "../../../base/decode.ts";
import { fail } from "../../../base/errors.ts";
import { type MaybePromise, release } from "../../../base/pace.ts";
import { rawDocument } from "../../../base/raw.ts";
import type { Doc, RawValue, Value } from "../../../base/values.ts";
import { attachMetadata } from "../../annotations.ts";
import { checkFieldName } from "../../paths.ts";
import { ArrayBuilder } from "../../rows/array-builder.ts";
import { DecodedRows, type EncodedRows, type RowSource, type Rows, SLICE_BYTES } from "../../rows/rows.ts";
import { Tee } from "../../rows/tee.ts";
import type { PipelineParser, StageDefinition } from "../definition.ts";
import { requireDoc, requireStages } from "../options.ts";
import { BATCH_DOCUMENTS } from "../source.ts";
import type { Pipeline, StageNode, StageOf } from "../stage.ts";
import { type StageSteps, StepSource, visitEncoded } from "../steps.ts";

/** MongoDB's limit for the document that the stage builds. */
const MAX_RESULT_BYTES = 100 * 1024 * 1024;

/** Reads a facet's output without waiting for it, since it may itself be waiting for the other facets to read on. */
class FacetReader {
  isWaiting = false;
  private arrived: Rows | undefined;
  private failure: { readonly error: unknown } | undefined;

  constructor(
    readonly name: string,
    readonly source: RowSource,
    private readonly wake: () => void,
  ) {}

  get isDone(): boolean {
    return !this.isWaiting && !this.arrived && !this.failure && this.source.isDone;
  }

  /** Returns the next batch if it is at hand. Otherwise `wake` is called once it is. */
  poll(): Rows | undefined {
    const { arrived, failure } = this;
    if (failure) throw failure.error;
    this.arrived = undefined;
    if (arrived || this.isWaiting) return arrived;
    const next: MaybePromise<Rows> = this.source.next(BATCH_DOCUMENTS, SLICE_BYTES);
    if (!(next instanceof Promise)) return next;
    this.isWaiting = true;
    next.then(
      (rows) => this.settle(rows, undefined),
      (error) => this.settle(undefined, { error }),
    );
    return undefined;
  }

  private settle(rows: Rows | undefined, failure: FacetReader["failure"]): void {
    this.isWaiting = false;
    this.arrived = rows;
    this.failure = failure;
    this.wake();
  }
}

/** Visits the output of all facets as it comes. The first failure stops the others. */
function* readFacets(
  sources: ReadonlyMap<string, RowSource>,
  visit: (name: string, rows: EncodedRows) => StageSteps,
): StageSteps {
  let wake = (): void => {};
  let readers = Array.from(sources, ([name, source]) => new FacetReader(name, source, () => wake()));
  while (readers.length > 0) {
    for (const reader of readers) {
      const rows = reader.isDone ? undefined : reader.poll();
      if (rows?.count) yield* visitEncoded(rows, (part) => visit(reader.name, part));
      // A facet that has reached its limit must not hold back the others.
      if (reader.isDone) release(() => reader.source.close());
    }
    readers = readers.filter(({ isDone }) => !isDone);
    if (readers.length === 0) return;
    yield readers.every(({ isWaiting }) => isWaiting) ? new Promise<void>((resolve) => (wake = resolve)) : undefined;
  }
}

function rawDocuments(rows: EncodedRows): RawValue[] {
  const { bytes } = rows.compacted();
  const documents: RawValue[] = [];
  for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) documents.push(rawDocument(bytes, at));
  return documents;
}

function* wholeResult(sources: ReadonlyMap<string, RowSource>): StageSteps {
  const arrays = new Map(Array.from(sources.keys(), (name) => [name, new ArrayBuilder()]));
  let resultBytes = 0;
  yield* readFacets(sources, function* (name, { bytes }) {
    resultBytes += bytes.length;
    if (resultBytes > MAX_RESULT_BYTES) fail("ExceededMemoryLimit", "The document that $facet builds is too large");
    const array = arrays.get(name) as ArrayBuilder;
    for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) array.add(bytes, at);
    yield;
  });
  yield new DecodedRows([new Map(Array.from(arrays, ([name, array]) => [name, array.finish()]))]).encoded();
}

function partialResults(sources: ReadonlyMap<string, RowSource>): StageSteps {
  return readFacets(sources, function* (name, rows) {
    const named = (document: RawValue, at: number): Doc =>
      attachMetadata(new Map([[name, document]]), rows.metadata.at(at));
    yield new DecodedRows(rawDocuments(rows).map(named)).encoded();
  });
}

/** Returns the stage's output, given that of each of its pipelines. Closing it closes those, and then `input`. */
export function joinFacets(
  { isPartial }: StageOf<"facet">,
  sources: ReadonlyMap<string, RowSource>,
  input: Pick<RowSource, "close">,
): RowSource {
  const close = (): MaybePromise<void> => {
    for (const source of sources.values()) release(() => source.close());
    return input.close();
  };
  return new StepSource((isPartial ? partialResults : wholeResult)(sources), { close });
}

function parseFacet(operand: Value, parseInner: PipelineParser): StageNode {
  const spec = requireDoc(operand, "The $facet specification", 40169);
  if (spec.size === 0) fail(40169, "The $facet specification must not be empty");
  const facets = new Map<string, Pipeline>();
  for (const [name, stages] of spec) {
    checkFieldName(name);
    if (!Array.isArray(stages)) fail(40170, `The facet '${name}' must be an array of stages`);
    facets.set(name, parseInner(requireStages(stages, `The facet '${name}'`)));
  }
  return { kind: "facet", facets };
}

export const FACET: StageDefinition<StageOf<"facet">> = {
  parsers: { $facet: parseFacet },
  compile(stage, context, compileInner) {
    const runners = Array.from(stage.facets, ([name, facet]) => [name, compileInner(facet, context)] as const);
    return (input, environment) => {
      const tee = new Tee(input);
      return joinFacets(stage, new Map(runners.map(([name, run]) => [name, run(tee.branch(), environment)])), input);
    };
  },
};
