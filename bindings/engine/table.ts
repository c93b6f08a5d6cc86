// A collection's records and indexes in the engine. It names trees by id, so it serves any view that has them.

import { WriteObstacle } from "../../asm/shared.ts";
import type { Engine } from "./engine.ts";
import type { Address } from "./exports.ts";
import type { Allocator } from "./instance.ts";
import { describeTable, type IndexLayout } from "./programs.ts";
import { type KeyAt, nthRecord, type RecordKey, recordNumber } from "./record-key.ts";
import type { TreeId, View } from "./view.ts";

/** For each document, for each index: the keys that the host has made, or undefined to leave them to the engine. */
export type HostKeys = readonly (readonly (readonly string[] | undefined)[])[];

/** The keys of a write. */
export interface Keying {
  readonly hostKeys?: HostKeys;
  /** The most bytes of entries that a new document may have in all indexes together. */
  readonly maxBytes?: number;
}

export interface TakenKey {
  readonly indexNumber: number;
  readonly key: string;
}

type NamedObstacle = Exclude<keyof typeof WriteObstacle, "none">;

/** Why a write stopped at a document. After "sliceFull" the rest just needs another call. */
export type Obstacle = NamedObstacle | TakenKey;

const NO_KEYING: Keying = {};
const NO_LIMIT = 2 ** 31 - 1;
const NO_HOST_KEYS = Buffer.alloc(0);

function encodeHostKeys(hostKeys: HostKeys | undefined): Buffer {
  if (!hostKeys) return NO_HOST_KEYS;
  let size = 0;
  for (const keys of hostKeys.flat()) size += keys?.reduce((sum, key) => sum + 4 + key.length, 4) ?? 4;
  const bytes = Buffer.allocUnsafe(size);
  let at = 0;
  for (const keys of hostKeys.flat()) {
    at = bytes.writeInt32LE(keys?.length ?? -1, at);
    for (const key of keys ?? []) {
      at = bytes.writeInt32LE(key.length, at);
      at += bytes.write(key, at, "latin1");
    }
  }
  return bytes;
}

export class Table {
  private address: Address = 0;

  constructor(
    private readonly engine: Engine,
    readonly records: TreeId,
    readonly indexes: readonly IndexLayout[],
  ) {}

  /** Gives back its memory in the engine. It may still be used, and then takes that memory again. */
  release(): void {
    if (this.address !== 0 && !this.engine.failure) this.engine.exports.freeTable(this.address);
    this.address = 0;
  }

  /** Why the last write stopped short. */
  get obstacle(): Obstacle {
    const { exports, instance } = this.engine;
    const indexNumber = exports.writeObstacle();
    if (indexNumber < 0) return WriteObstacle[indexNumber] as NamedObstacle;
    return { indexNumber, key: instance.readKey(exports.outputStart() >>> 0, exports.outputLength()) };
  }

  /** Returns how many of the documents went in before an obstacle. */
  insert(view: View, documents: Uint8Array, stopsAtEmptyTimestamp: boolean, keying = NO_KEYING): number {
    const { hostKeys, maxBytes = NO_LIMIT } = keying;
    const table = this.prepare(documents, hostKeys);
    return view.write((exports) =>
      exports.insertDocuments(view.address, table, documents.length, stopsAtEmptyTimestamp, maxBytes),
    );
  }

  /** Returns the keys that the latest `insert` gave its `count` documents. */
  insertedKeys(view: View, count: number): KeyAt {
    const first = view.stats(this.records).lastRecordId - count + 1;
    return (index) => nthRecord(first + index);
  }

  /** How many leading documents `insert` would surely take. */
  countInsertable(view: View, documents: Uint8Array, { hostKeys, maxBytes = NO_LIMIT }: Keying): number {
    const table = this.prepare(documents, hostKeys);
    return view.read((exports) => exports.countInsertable(view.address, table, documents.length, maxBytes));
  }

  /** The host's keys are the old document's, then the new one's. False at an obstacle. */
  replace(view: View, recordKey: RecordKey, document: Uint8Array, reindexes: boolean, keying = NO_KEYING): boolean {
    const { hostKeys, maxBytes = NO_LIMIT } = keying;
    const table = this.prepare(document, hostKeys);
    return (
      view.write((exports) =>
        exports.replaceDocument(view.address, table, recordNumber(recordKey), reindexes, maxBytes),
      ) !== 0
    );
  }

  /** Answers with how many were dealt with before an obstacle. Missing records are passed over. */
  delete(view: View, recordKeys: ArrayLike<RecordKey>, hostKeys?: HostKeys): number {
    const table = this.prepare(idBytes(recordKeys), hostKeys);
    return view.write((exports) => exports.deleteRecords(view.address, table, recordKeys.length));
  }

  /** The documents of as many of the records, which must exist, as it takes to pass `maxBytes`. */
  readMany(
    view: View,
    recordKeys: ArrayLike<RecordKey>,
    maxBytes: number,
    allocate?: Allocator,
  ): { bytes: Buffer; count: number } {
    const { instance } = this.engine;
    instance.setInput(idBytes(recordKeys));
    const count = view.read((exports) => exports.readRecords(view.address, this.records, maxBytes));
    return { bytes: instance.takeOutput(allocate), count };
  }

  has(view: View, recordKey: RecordKey): boolean {
    return view.read((exports) => exports.findRecord(view.address, this.records, recordNumber(recordKey))) !== 0;
  }

  read(view: View, recordKey: RecordKey): Buffer | undefined {
    const at = view.read((exports) => exports.findRecord(view.address, this.records, recordNumber(recordKey))) >>> 0;
    return at === 0 ? undefined : this.engine.instance.copyDocument(at);
  }

  private describe(): Address {
    this.engine.instance.setInput(describeTable(this.records, this.indexes));
    this.address = this.engine.exports.newTable();
    return this.address;
  }

  private prepare(own: Uint8Array, hostKeys: HostKeys | undefined): Address {
    const table = this.address || this.describe();
    const { instance } = this.engine;
    const keys = encodeHostKeys(hostKeys);
    instance.copyIn(instance.copyIn(instance.reserve(own.length + keys.length), own), keys);
    return table;
  }
}

function idBytes(recordKeys: ArrayLike<RecordKey>): Uint8Array {
  return new Uint8Array(new Float64Array(recordKeys as ArrayLike<RecordKey & number>).buffer);
}
