// Collections in arrays, for running pipelines with no engine under them.

import { fileDisk } from "../../bindings/host/files.ts";
import { encodeBatch } from "../../core/base/batch.ts";
import { type Collator, compareValues, valuesEqual } from "../../core/base/compare.ts";
import { DatabaseError } from "../../core/base/errors.ts";
import { DateTime, type Doc, ObjectId, Timestamp, type Value } from "../../core/base/values.ts";
import type { QueryContext } from "../../core/query/context.ts";
import { compileFilter } from "../../core/query/filter/filter.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";
import { needsInput } from "../../core/query/pipeline/analysis.ts";
import { compilePipeline } from "../../core/query/pipeline/compile.ts";
import {
  type CollectionSummary,
  localEnvironment,
  type MergeTarget,
  type PipelineEnvironment,
  type Replacement,
} from "../../core/query/pipeline/environment.ts";
import { optimize } from "../../core/query/pipeline/optimize.ts";
import { checkPositions, parsePipeline } from "../../core/query/pipeline/parse.ts";
import { drain, sourceOf } from "../../core/query/pipeline/source.ts";
import { splitPipeline } from "../../core/query/pipeline/split.ts";
import type { Pipeline, StageOf } from "../../core/query/pipeline/stage.ts";
import { ListSource } from "../../core/query/rows/operators.ts";
import { DecodedRows, type RowSource } from "../../core/query/rows/rows.ts";
import { compileSort } from "../../core/query/sort.ts";
import { parseUpdate } from "../../core/query/update/parse.ts";
import { compileUpdate } from "../../core/query/update/update.ts";
import { planPipeline } from "../../core/shard/read/pipeline-plan.ts";

export interface MemorySettings {
  /** With shards, every pipeline is split. Each shard holds a stretch of the collection. */
  readonly shards?: number;
  readonly budgetBytes?: number;
  readonly allowDiskUse?: boolean;
  readonly collator?: Collator;
}

const NOW = { date: () => new DateTime(0), timestamp: () => new Timestamp({ t: 1, i: 1 }) };

/** Returns the tree that a shard is sent, after every check that needs no data. */
export function checkedPipeline(specs: Doc[]): Pipeline {
  const pipeline = parsePipeline(specs);
  checkPositions(pipeline);
  compilePipeline(pipeline, {});
  return optimize(pipeline);
}

export function runPipeline(pipeline: Pipeline, input: RowSource, environment: PipelineEnvironment): RowSource {
  return compilePipeline(pipeline, {})(input, environment);
}

function sortedBy(documents: Doc[], stage: StageOf<"sort"> | undefined, context: QueryContext): Doc[] {
  if (!stage) return documents;
  const sort = compileSort(stage.order, context);
  return documents.toSorted((left, right) => compareValues(sort.key(left), sort.key(right)));
}

export class MemoryEnvironment implements PipelineEnvironment {
  readonly db = "test";
  readonly disk = fileDisk;
  readonly allowDiskUse: boolean;
  readonly budgetBytes: number | undefined;
  readonly collections = new Map<string, Doc[]>();
  readonly indexes = new Map<string, Doc[]>();
  /** The namespace of each read so far. */
  readonly reads: string[] = [];

  constructor(private readonly settings: MemorySettings = {}) {
    this.allowDiskUse = settings.allowDiskUse ?? true;
    this.budgetBytes = settings.budgetBytes;
  }

  checkInterrupt(): void {}

  async aggregate(ns: string, given: Pipeline, variables?: ReadonlyMap<string, Value>): Promise<RowSource> {
    this.reads.push(ns);
    const { shards, collator } = this.settings;
    const context = { collator, variables };
    const documents = this.collections.get(ns) ?? [];
    const pipeline = optimize(given);
    if (!needsInput(pipeline)) return compilePipeline(pipeline, context)(sourceOf([]), this);
    if (!shards) return this.runAsShard(documents, pipeline, context, this);
    const { shardPart, mergeSort, mergePart } = splitPipeline(pipeline, collator !== undefined);
    const local = localEnvironment({ ...this, checkInterrupt: () => this.checkInterrupt() });
    const size = Math.ceil(documents.length / shards);
    const parts = Array.from({ length: shards }, (_, i) => documents.slice(i * size, (i + 1) * size));
    const outputs = await Promise.all(parts.map((part) => drain(this.runAsShard(part, shardPart, context, local))));
    const merged = sortedBy(new DecodedRows(outputs.flat()).encoded().documents(), mergeSort, context);
    return compilePipeline(mergePart, context)(sourceOf(merged), this);
  }

  /** Arrays have no indexes. */
  probe(): undefined {
    return undefined;
  }

  summarize(ns: string): CollectionSummary {
    const documents = this.collections.get(ns) ?? [];
    return {
      count: documents.length,
      dataBytes: encodeBatch(documents).bytes.length,
      indexes: this.indexes.get(ns) ?? [],
      storedPath: (path) => path,
    };
  }

  openReplacement(ns: string): Replacement {
    const documents: Doc[] = [];
    return {
      insert: (batch) => {
        const { error } = this.insert(ns, documents, batch);
        if (error) throw error;
      },
      commit: () => void this.collections.set(ns, documents),
      abort: () => {},
    };
  }

  openMergeTarget(ns: string): MergeTarget {
    const documents = this.collections.get(ns) ?? [];
    this.collections.set(ns, documents);
    return {
      insert: (batch) => this.insert(ns, documents, batch),
      update: ({ filter: spec, update, variables }) => {
        const context = { collator: this.settings.collator, variables };
        const filter = compileFilter(parseFilter(spec), context);
        const at = documents.findIndex((document) => filter.matches(document));
        const tree = update instanceof Map ? parseUpdate(update) : { kind: "pipeline" as const, stages: update };
        if (at >= 0) documents[at] = compileUpdate(tree, context).apply(documents[at], filter, NOW);
        return at >= 0;
      },
    };
  }

  serverState(stageName: string): RowSource {
    return sourceOf([new Map([["stage", stageName]])]);
  }

  /** Does the front of the pipeline as a find would, and hands on only the fields that the rest asks for. */
  private runAsShard(
    documents: Doc[],
    pipeline: Pipeline,
    context: QueryContext,
    environment: PipelineEnvironment,
  ): RowSource {
    const plan = planPipeline(pipeline, {}, context.collator !== undefined);
    const { query, stages, fields } = plan;
    const { sort, skip = 0, limit = Infinity, projection } = query;
    const filter = compileFilter(query.filter, context);
    const matching = documents.filter((document) => filter.matches(document));
    const page = sortedBy(matching, sort && { order: sort }, context).slice(skip, skip + limit);
    // A projection or a sample that the query has taken over is the stage just before the plan's own.
    return compilePipeline(
      projection || query.sample ? pipeline.slice(-stages.length - 1) : stages,
      context,
      fields,
    )(new ListSource(new DecodedRows(page).encoded()), environment);
  }

  private insert(ns: string, documents: Doc[], batch: Doc[]): { inserted: number; error?: DatabaseError } {
    const uniqueKeys = (this.indexes.get(ns) ?? []).filter((index) => index.get("unique"));
    const keys = [["_id"], ...uniqueKeys.map((index) => Array.from((index.get("key") as Doc).keys()))];
    for (const [inserted, given] of batch.entries()) {
      const document: Doc = new Map([["_id", new ObjectId()], ...given]);
      const clashesOn = (fields: string[]): boolean =>
        documents.some((other) => fields.every((field) => valuesEqual(other.get(field), document.get(field))));
      if (keys.some(clashesOn)) return { inserted, error: new DatabaseError("DuplicateKey", "duplicate key") };
      documents.push(document);
    }
    return { inserted: batch.length };
  }
}
