// Hash aggregation in bounded memory.
import { type Collator, collate } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { encodeKey } from "../../base/keys.ts";
import type { Doc, Value } from "../../base/values.ts";
import type { Accumulator, MemoryMeter } from "../accumulator/accumulator.ts";
import type { AccumulatedField } from "../accumulator/operators.ts";
import { ValueIndex } from "../accumulator/value-index.ts";
import type { RowSource } from "../rows/rows.ts";
import { forEachSliced, mapSliced, type Sliced, shouldPause } from "../slicing.ts";
import {
  budgetOf,
  GATHERING,
  heapSize,
  PoolShare,
  requireDiskUse,
  SORTS_AND_GROUPS,
  SPILL_BUFFER_BYTES,
} from "../spill/budget.ts";
import { Sorter } from "../spill/sorter.ts";
import type { PipelineEnvironment } from "./environment.ts";
import { BATCH_DOCUMENTS, type Batches, batchesOf, type DocumentStream, inBatches, pausing } from "./source.ts";

export interface CompiledGroup {
  /** Returns the value that tells groups apart. An array may be reused by the next call. */
  keyOf(document: Doc): Value;
  /** Returns a new group's `_id`. */
  idOf(key: Value): Value;
  readonly fields: readonly AccumulatedField[];
  readonly collator: Collator | undefined;
  /** The input is partial groups, whose fields hold accumulators' states. */
  readonly merges: boolean;
}

const GROUP_BYTES = 48;
const ACCUMULATOR_BYTES = 64;
/** Partial groups are sent on at this size, which also keeps each of them under the limit of a document. */
const PARTIAL_BUDGET_BYTES = 6 * 1024 * 1024;
/** This budget is for keys that hardly repeat. A table this small is collected young, so the heap does not grow. */
const SPARSE_BUDGET_BYTES = 256 * 1024;
const MERGED_BYTES = 32 * 1024;
const SPARSE_GROUPS_PER_DOCUMENT = 0.9;

class GroupTable {
  readonly meter: MemoryMeter = { bytes: 0 };
  private documentCount = 0;
  private readonly index: ValueIndex;
  private readonly ids: Value[] = [];
  /** Each group's accumulators, back to back. */
  private readonly accumulators: Accumulator[] = [];

  constructor(private readonly grouping: CompiledGroup) {
    this.index = new ValueIndex(grouping.collator);
  }

  /** Takes one field of all the documents at a time, so that a suspended evaluation has changed no accumulator. */
  *add(documents: readonly Doc[]): Sliced<void> {
    const { accumulators } = this;
    const { fields, merges } = this.grouping;
    this.documentCount += documents.length;
    const starts = yield* mapSliced(documents, (document) => this.groupOf(document) * fields.length);
    for (const [column, { name, input }] of fields.entries()) {
      yield* forEachSliced(documents, (document, i) => {
        const accumulator = accumulators[starts[i] + column];
        if (merges) accumulator.merge(document.get(name) ?? null);
        else accumulator.add(input(document));
      });
    }
  }

  /** Returns the budget for the table that follows this full one. */
  nextBudget(usualBytes: number): number {
    const isSparse = this.ids.length > SPARSE_GROUPS_PER_DOCUMENT * this.documentCount;
    return isSparse ? Math.min(usualBytes, SPARSE_BUDGET_BYTES) : usualBytes;
  }

  *documents(as: "state" | "result"): DocumentStream {
    const { ids, accumulators } = this;
    const { fields } = this.grouping;
    for (let first = 0; first < ids.length; first += BATCH_DOCUMENTS) {
      const groups = ids.slice(first, first + BATCH_DOCUMENTS).map((id): Doc => new Map().set("_id", id));
      for (const [column, { name }] of fields.entries()) {
        yield* forEachSliced(groups, (group, i) =>
          group.set(name, accumulators[(first + i) * fields.length + column][as]()),
        );
      }
      yield* groups;
    }
  }

  private groupOf(document: Doc): number {
    const key = this.grouping.keyOf(document);
    const group = this.index.add(key);
    if (group === this.ids.length) this.open(key);
    return group;
  }

  private open(key: Value): void {
    const { fields, idOf } = this.grouping;
    const id = idOf(key);
    const start = this.ids.length * fields.length;
    for (let i = 0; i < fields.length; i++) this.accumulators[start + i] = fields[i].create(this.meter, id);
    this.ids.push(id);
    this.meter.bytes +=
      GROUP_BYTES + heapSize(id) + (id === key ? 0 : heapSize(key)) + fields.length * ACCUMULATOR_BYTES;
  }
}

/** Returns the grouping that finishes another's partial groups. */
export function mergingOf(grouping: CompiledGroup): CompiledGroup {
  return { ...grouping, keyOf: (document) => document.get("_id") ?? null, idOf: (key) => key, merges: true };
}

/** Emits partial groups and never spills: a full table is sent on, so one `_id` may come several times. */
export async function* partialGroups(
  input: RowSource,
  grouping: CompiledGroup,
  environment: PipelineEnvironment,
): Batches {
  const usualBytes = environment.budgetBytes ?? PARTIAL_BUDGET_BYTES;
  let budgetBytes = usualBytes;
  let table = new GroupTable(grouping);
  const gathered = new PoolShare(GATHERING, true);
  try {
    for await (const batch of batchesOf(input)) {
      yield* pausing(table.add(batch));
      if (table.meter.bytes <= budgetBytes && gathered.keep(table.meter.bytes)) continue;
      yield* inBatches(table.documents("state"));
      budgetBytes = table.nextBudget(usualBytes);
      table = new GroupTable(grouping);
    }
    yield* inBatches(table.documents("state"));
  } finally {
    gathered.release();
  }
}

/** A full table goes to disk as partial groups, which come back sorted by `_id` and are merged one by one. */
export async function* wholeGroups(
  input: RowSource,
  grouping: CompiledGroup,
  environment: PipelineEnvironment,
): Batches {
  const usualBytes = budgetOf(environment);
  let budgetBytes = usualBytes;
  let table = new GroupTable(grouping);
  let sorter: Sorter | undefined;
  const openSorter = (): Sorter =>
    new Sorter({ disk: environment.disk, allowDiskUse: true, budgetBytes: Math.min(usualBytes, SPILL_BUFFER_BYTES) });
  const gathered = new PoolShare(GATHERING, environment.allowDiskUse);
  const kept = new PoolShare(SORTS_AND_GROUPS, environment.allowDiskUse);
  try {
    for await (const batch of batchesOf(input)) {
      yield* pausing(table.add(batch));
      if (table.meter.bytes <= budgetBytes && gathered.keep(table.meter.bytes)) continue;
      requireDiskUse(environment, "$group");
      sorter ??= openSorter();
      budgetBytes = table.nextBudget(usualBytes);
      yield* pausing(spill(table, sorter, grouping.collator));
      table = new GroupTable(grouping);
    }
    gathered.release();
    if (!sorter && !kept.keep(table.meter.bytes)) sorter = openSorter();
    if (sorter) {
      yield* pausing(spill(table, sorter, grouping.collator));
      table = new GroupTable(grouping);
    }
    yield* inBatches(sorter ? mergeSpilled(sorter, mergingOf(grouping)) : table.documents("result"));
  } finally {
    gathered.release();
    kept.release();
    sorter?.close();
  }
}

function* spill(table: GroupTable, sorter: Sorter, collator: Collator | undefined): Sliced<void> {
  const writer = new BsonWriter();
  for (const partial of table.documents("state")) {
    if (partial) {
      writer.reset().document(partial);
      sorter.add(encodeKey(collate(partial.get("_id") ?? null, collator)), writer.view());
      if (sorter.isFull) yield* sorter.makeRoom();
    }
    if (!partial || shouldPause()) yield;
  }
}

/** Merges a small table at a time. A table ends only between two keys, and so holds whole groups. */
function* mergeSpilled(sorter: Sorter, merging: CompiledGroup): DocumentStream {
  yield* sorter.finish();
  let table = new GroupTable(merging);
  let partials: Doc[] = [];
  let bytes = 0;
  for (let record = sorter.next(); record; ) {
    const { key } = record;
    partials.push(decode(record.bytes));
    bytes += record.bytes.length;
    record = sorter.next();
    if (record && bytes < MERGED_BYTES) continue;
    yield* table.add(partials);
    partials = [];
    if (record?.key === key) {
      yield;
      continue;
    }
    yield* table.documents("result");
    table = new GroupTable(merging);
    bytes = 0;
  }
}
