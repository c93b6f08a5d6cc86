// Hash aggregation in bounded memory.
import { type Collator, collate } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { encodeKey } from "../../base/keys.ts";
import type { Doc, Value } from "../../base/values.ts";
import type { Accumulator, Meter } from "../accumulator/accumulator.ts";
import type { AccumulatedField } from "../accumulator/table.ts";
import { ValueIndex } from "../accumulator/value-index.ts";
import { budgetOf, heapSize, requireDiskUse, SPILL_BUFFER_BYTES } from "../spill/budget.ts";
import { Sorter } from "../spill/sorter.ts";
import type { PipelineEnvironment, Source } from "./environment.ts";
import { type Batches, batchesOf, inBatches, pause } from "./source.ts";

export interface Grouping {
  /** What tells groups apart. An array may be reused by the next call. */
  keyOf(document: Doc): Value;
  /** A new group's `_id`. */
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
/** For input whose keys hardly repeat. A table this small is collected young, which keeps the heap from growing. */
const SPARSE_BUDGET_BYTES = 256 * 1024;
const SPARSE_GROUPS_PER_DOCUMENT = 0.9;

class GroupTable {
  readonly meter: Meter = { bytes: 0 };
  private documentCount = 0;
  private readonly index: ValueIndex;
  private readonly ids: Value[] = [];
  /** Each group's accumulators, back to back. */
  private readonly accumulators: Accumulator[] = [];

  constructor(private readonly grouping: Grouping) {
    this.index = new ValueIndex(grouping.collator);
  }

  add(documents: readonly Doc[]): void {
    const { index, ids, accumulators } = this;
    const { keyOf, fields, merges } = this.grouping;
    const width = fields.length;
    this.documentCount += documents.length;
    for (const document of documents) {
      const key = keyOf(document);
      const group = index.add(key);
      if (group === ids.length) this.open(key);
      for (let i = 0; i < width; i++) {
        const accumulator = accumulators[group * width + i];
        if (merges) accumulator.merge(document.get(fields[i].name) ?? null);
        else accumulator.add(fields[i].input(document));
      }
    }
  }

  /** The budget for the table that follows this full one. */
  nextBudget(usualBytes: number): number {
    const isSparse = this.ids.length > SPARSE_GROUPS_PER_DOCUMENT * this.documentCount;
    return isSparse ? Math.min(usualBytes, SPARSE_BUDGET_BYTES) : usualBytes;
  }

  *documents(as: "state" | "result"): Generator<Doc, void> {
    const { fields } = this.grouping;
    let at = 0;
    for (const id of this.ids) {
      const document: Doc = new Map();
      document.set("_id", id);
      for (const { name } of fields) document.set(name, this.accumulators[at++][as]());
      yield document;
    }
  }

  private open(key: Value): void {
    const { fields, idOf } = this.grouping;
    const id = idOf(key);
    this.ids.push(id);
    this.meter.bytes +=
      GROUP_BYTES + heapSize(id) + (id === key ? 0 : heapSize(key)) + fields.length * ACCUMULATOR_BYTES;
    for (const field of fields) this.accumulators.push(field.create(this.meter, id));
  }
}

/** The grouping that finishes another's partial groups. */
export function mergingOf(grouping: Grouping): Grouping {
  return { ...grouping, keyOf: (document) => document.get("_id") ?? null, idOf: (key) => key, merges: true };
}

/** Never spills: a full table is sent on, so one `_id` may come several times. */
export async function* partialGroups(input: Source, grouping: Grouping, environment: PipelineEnvironment): Batches {
  const usualBytes = environment.budgetBytes ?? PARTIAL_BUDGET_BYTES;
  let budgetBytes = usualBytes;
  let table = new GroupTable(grouping);
  for await (const batch of batchesOf(input)) {
    table.add(batch);
    if (table.meter.bytes <= budgetBytes) continue;
    yield* inBatches(table.documents("state"));
    budgetBytes = table.nextBudget(usualBytes);
    table = new GroupTable(grouping);
  }
  yield* inBatches(table.documents("state"));
}

/** A full table goes to disk as partial groups, which come back sorted by `_id` and are merged one by one. */
export async function* wholeGroups(input: Source, grouping: Grouping, environment: PipelineEnvironment): Batches {
  const usualBytes = budgetOf(environment);
  let budgetBytes = usualBytes;
  let table = new GroupTable(grouping);
  let sorter: Sorter | undefined;
  try {
    for await (const batch of batchesOf(input)) {
      table.add(batch);
      if (table.meter.bytes <= budgetBytes) continue;
      requireDiskUse(environment, "$group");
      sorter ??= new Sorter({ allowDiskUse: true, budgetBytes: Math.min(usualBytes, SPILL_BUFFER_BYTES) });
      budgetBytes = table.nextBudget(usualBytes);
      await spill(table, sorter, grouping.collator, environment);
      table = new GroupTable(grouping);
    }
    if (sorter) {
      await spill(table, sorter, grouping.collator, environment);
      table = new GroupTable(grouping);
    }
    yield* inBatches(sorter ? mergeSpilled(sorter, grouping.fields) : table.documents("result"));
  } finally {
    sorter?.close();
  }
}

async function spill(
  table: GroupTable,
  sorter: Sorter,
  collator: Collator | undefined,
  environment: PipelineEnvironment,
): Promise<void> {
  const writer = new BsonWriter();
  for (const batch of inBatches(table.documents("state"))) {
    for (const partial of batch) {
      writer.reset().document(partial);
      sorter.add(encodeKey(collate(partial.get("_id") ?? null, collator)), writer.view());
    }
    await pause(environment);
  }
}

function* mergeSpilled(sorter: Sorter, fields: readonly AccumulatedField[]): Generator<Doc, void> {
  const meter: Meter = { bytes: 0 };
  for (let record = sorter.next(); record; ) {
    const { key } = record;
    const group = decode(record.bytes);
    const accumulators = fields.map((field) => field.create(meter, group.get("_id") ?? null));
    for (let partial: Doc | undefined = group; partial; ) {
      for (let i = 0; i < fields.length; i++) accumulators[i].merge(partial.get(fields[i].name) ?? null);
      record = sorter.next();
      partial = record?.key === key ? decode(record.bytes) : undefined;
    }
    for (let i = 0; i < fields.length; i++) group.set(fields[i].name, accumulators[i].result());
    yield group;
  }
}
