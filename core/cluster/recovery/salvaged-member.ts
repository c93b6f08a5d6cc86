// The collections that can be made out in a damaged store.
import { join } from "node:path";
import type { Engine } from "../../../bindings/engine/engine.ts";
import { DATA_SUFFIX, JOURNAL_SUFFIXES, type StoreLocation } from "../../../bindings/engine/store-files.ts";
import type { TreeId } from "../../../bindings/engine/view.ts";
import { SalvagedStore } from "../../../bindings/inspect/salvage.ts";
import { decode } from "../../base/decode.ts";
import type { Doc } from "../../base/values.ts";
import { OPLOG_NS } from "../../replication/oplog/oplog.ts";
import { NO_OPTIME, type OpTime, readOpTime } from "../../replication/oplog/optime.ts";
import { type CollectionEntry, readStoredForm } from "../../shard/data/collection.ts";
import { CATALOG, COLLECTION_PREFIX, SYSTEM_PREFIX, UNFINISHED_PREFIX } from "../../shard/data/dataset.ts";
import { isWellFormed } from "../../shard/upkeep/validate.ts";

export class SalvagedMember {
  readonly name: string;
  readonly store: SalvagedStore;
  readonly collections = new Map<string, CollectionEntry>();
  readonly systemTrees = new Map<string, TreeId>();
  /** The trees of records that no entry of the catalog names. */
  readonly namelessTrees: TreeId[];
  readonly problems: string[];

  constructor(engine: Engine, { disk, directory, name }: StoreLocation) {
    const open = (suffix: string): ReturnType<typeof disk.open> => disk.open(join(directory, name + suffix), "read");
    const journals = JOURNAL_SUFFIXES.filter((suffix) => disk.list(directory)?.includes(name + suffix));
    this.name = name;
    this.store = new SalvagedStore(engine, open(DATA_SUFFIX), journals.map(open));
    this.problems = [...this.store.problems];
    const unnamed = new Set([...this.store.trees].filter(([, { kind }]) => kind === "records").map(([id]) => id));
    for (const { key, value } of [...this.store.entries(CATALOG), ...this.store.guesses(CATALOG)]) {
      if (key.startsWith(COLLECTION_PREFIX)) this.addCollection(value, unnamed);
      if (key.startsWith(UNFINISHED_PREFIX)) unnamed.delete(Number(key.slice(1)));
      if (key.startsWith(SYSTEM_PREFIX) && value.length === 4)
        this.systemTrees.set(key.slice(1), value.readUInt32LE(0));
    }
    this.namelessTrees = [...unnamed];
    if (this.lostOf(CATALOG) > 0) {
      this.problems.push("its catalog is damaged: check the names, options and indexes of its collections");
    }
  }

  /** Indexes do not count, since they are made anew. */
  get isWhole(): boolean {
    const trees = [...this.store.trees.values()];
    return this.problems.length === 0 && trees.every(({ kind, lost }) => kind !== "records" || lost <= 0);
  }

  lastOpTime(): OpTime {
    let last: Buffer | undefined;
    for (const entry of this.documents(this.collections.get(OPLOG_NS)?.records)) last = entry;
    return last ? readOpTime(last) : NO_OPTIME;
  }

  lostOf(tree: TreeId): number {
    return this.store.trees.get(tree)?.lost ?? 0;
  }

  *documents(tree: TreeId | undefined): Generator<Buffer> {
    if (tree !== undefined) for (const { value } of this.store.entries(tree)) if (isWellFormed(value)) yield value;
  }

  all(ns: string): Doc[] {
    return Array.from(this.documents(this.collections.get(ns)?.records), (bytes) => decode(bytes));
  }

  private addCollection(stored: Buffer, unnamed: Set<TreeId>): void {
    try {
      if (!isWellFormed(stored)) return;
      const entry = readStoredForm(decode(stored));
      const isComplete = entry.ns.includes(".") && entry.uuid.length() === 16 && entry.options instanceof Map;
      if (isComplete && !this.collections.has(entry.ns) && unnamed.delete(entry.records)) {
        this.collections.set(entry.ns, entry);
      }
    } catch {
      // An entry of a damaged page may be anything. Its documents are kept, without their name.
    }
  }
}
