// A member's short way for operations on one document, with no plan or job, for a caller on the same thread and for
// points.ts. Whatever is not plain it declines, having changed nothing, and the caller then takes the usual way.

import type { Batch } from "../base/batch.ts";
import { BsonWriter } from "../base/encode.ts";
import { typeOf, type Value } from "../base/values.ts";
import { isOnHost } from "../query/indexes/keys.ts";
import { positionOf } from "../query/paths.ts";
import type { Collection, StoredIndex } from "./data/collection.ts";
import type { Dataset } from "./data/dataset.ts";
import type { Origin } from "./data/observer.ts";
import { insertSome } from "./data/records.ts";
import type { Member } from "./member.ts";
import { applyPatch, type Change, storePatched } from "./write/patch.ts";

export const DECLINED = -1;
export const NOT_FOUND = 0;
export const UNCHANGED = 1;
export const MODIFIED = 2;

/** An equality of one field with a number, a string, an ObjectId or a date. */
export interface Point {
  readonly field: string;
  readonly value: Value;
}

/** What is worked out once for each description of a collection. */
interface Profile {
  /** By path: the number of an index whose entries for a value are exactly the documents that match it. */
  readonly indexNumbers: ReadonlyMap<string, number>;
  /** Whether a write needs nothing but its indexes. */
  readonly isPlain: boolean;
  /** Undefined if an index may read any field. */
  readonly indexedFields: ReadonlySet<string> | undefined;
}

const profiles = new WeakMap<Collection, Profile>();
const valueWriter = new BsonWriter();

function servesPoints({ definition }: StoredIndex): boolean {
  const [{ parts }] = definition.fields;
  return (
    !isOnHost(definition) &&
    !definition.hidden &&
    definition.fields.length === 1 &&
    parts.every((part) => !(positionOf(part) >= 0))
  );
}

function describe({ indexes, collator, capped, options, preparedIndexes }: Collection): Profile {
  const indexNumbers = new Map<string, number>();
  for (const [number, index] of indexes.entries()) {
    const { path } = index.definition.fields[0] ?? {};
    if (path !== undefined && !collator && servesPoints(index) && !indexNumbers.has(path))
      indexNumbers.set(path, number);
  }
  const fieldSets = indexes.map(({ definition }) => definition.topLevelFields);
  return {
    indexNumbers,
    isPlain: !capped && !options.has("validator") && preparedIndexes.length === 0,
    indexedFields: fieldSets.includes(undefined)
      ? undefined
      : new Set(fieldSets.flatMap((fields) => [...(fields ?? [])])),
  };
}

function profileOf(collection: Collection): Profile {
  const known = profiles.get(collection);
  if (known) return known;
  const profile = describe(collection);
  profiles.set(collection, profile);
  return profile;
}

export class Express {
  private usedIndex: StoredIndex | undefined;

  /** The dataset may be a transaction's branch, or a snapshot. */
  constructor(
    private readonly member: Member,
    private readonly dataset: Dataset = member.dataset,
    private readonly origin: Origin = { request: {}, limitsKeys: true },
  ) {}

  /** The engine's memory, in which `find` answers with a place. */
  get memory(): Buffer {
    return this.member.dataset.view.engine.instance.bytes;
  }

  /** Whether it has documents of the collection that are not its own. A point on the shard key never finds one. */
  mayHaveOrphans(ns: string): boolean {
    return this.member.mayHaveOrphans(this.member.dataset, ns);
  }

  /** The place of a matching document, which is good until the next call; or NOT_FOUND, or DECLINED. */
  find(ns: string, point: Point): number {
    const collection = this.dataset.find(ns);
    return collection ? this.note("query", this.locate(collection, point)) : DECLINED;
  }

  /** The document has passed `prepareInserts`. Whether it went in. */
  insert(ns: string, document: Batch): boolean {
    const { dataset, member } = this;
    const collection = this.writable(ns);
    if (!collection) return false;
    const { count } = insertSome(dataset, collection, document, this.origin, true);
    dataset.commit();
    member.activity.counters.insert += count;
    return count === 1;
  }

  /** MODIFIED, UNCHANGED, NOT_FOUND or DECLINED. The changes must leave the shard key alone. */
  update(ns: string, point: Point, changes: readonly Change[], upsert = false): number {
    const collection = this.writable(ns);
    const indexedFields = collection && profileOf(collection).indexedFields;
    if (!collection || !indexedFields) return DECLINED;
    for (const { field } of changes) if (indexedFields.has(field)) return DECLINED;
    const place = this.locate(collection, point);
    if (place === NOT_FOUND && upsert) return DECLINED;
    return this.note("update", place > 0 ? this.patch(collection, place, changes) : place);
  }

  private writable(ns: string): Collection | undefined {
    const { dataset, member } = this;
    const isBranch = dataset !== member.dataset;
    const mayWait = !isBranch && (dataset.guard || dataset.store.backlog || member.isLocked);
    const collection = mayWait ? undefined : dataset.find(ns);
    return collection && profileOf(collection).isPlain ? collection : undefined;
  }

  private locate(collection: Collection, { field, value }: Point): number {
    const number = profileOf(collection).indexNumbers.get(field);
    if (number === undefined) return DECLINED;
    const type = typeOf(value);
    valueWriter.reset().value(type, value);
    this.usedIndex = collection.indexes[number];
    return collection.table.findByKey(this.dataset.view, number, type, valueWriter.bytes, valueWriter.length);
  }

  /** Counts an operation that was not declined, and answers with its outcome. */
  private note(kind: "query" | "update", outcome: number): number {
    const { usedIndex: index, member } = this;
    if (outcome === DECLINED || !index) return outcome;
    const examined = Number(outcome !== NOT_FOUND);
    index.runtime.uses++;
    member.activity.counters[kind]++;
    member.activity.note(this.origin.request.operationId, { scans: [{ index }], sorted: true }, examined, examined);
    return outcome;
  }

  private patch(collection: Collection, place: number, changes: readonly Change[]): number {
    const { dataset } = this;
    const recordKey = collection.table.foundRecordKey;
    const before = dataset.view.engine.instance.copyDocument(place);
    const patched = applyPatch(before, changes);
    if (!patched) return DECLINED;
    if (!storePatched(dataset, collection, { recordKey, before, after: patched }, false, this.origin)) return UNCHANGED;
    dataset.commit();
    return MODIFIED;
  }
}
