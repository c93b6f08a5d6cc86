// What can still be read from damaged stores: a member's collections, and the routing in the config store.
import { join } from "node:path";
import type { Engine } from "../../../bindings/engine/engine.ts";
import { DATA_SUFFIX, JOURNAL_SUFFIXES, type StoreLocation } from "../../../bindings/engine/store-files.ts";
import type { TreeId } from "../../../bindings/engine/view.ts";
import { SalvagedStore } from "../../../bindings/inspect/salvage.ts";
import { decode } from "../../base/decode.ts";
import { type Binary, type Doc, MAX_KEY, MIN_KEY } from "../../base/values.ts";
import { OPLOG_NS } from "../../replication/oplog/oplog.ts";
import { NO_OPTIME, type OpTime, readOpTime } from "../../replication/oplog/optime.ts";
import { type CollectionEntry, readStoredForm } from "../../shard/data/collection.ts";
import { CATALOG, COLLECTION_PREFIX, SYSTEM_PREFIX, UNFINISHED_PREFIX } from "../../shard/data/dataset.ts";
import { isWellFormed } from "../../shard/upkeep/validate.ts";
import { extremeBound, shardKeyOf } from "../config/routing-table.ts";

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

  /** Returns true if no document is lost. Indexes do not count, since they are rebuilt. */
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

export class SurvivingRouting {
  /** The shards that own chunks, for each collection whose chunks are all there. */
  readonly owners = new Map<string, Set<string>>();
  private readonly uuids = new Set<string>();
  private readonly primaries = new Map<string, string>();

  constructor(config: SalvagedMember | undefined) {
    const chunks = config?.all("config.chunks") ?? [];
    for (const entry of config?.all("config.collections") ?? []) {
      const own = chunks.filter((chunk) => uuidOf(chunk) === uuidOf(entry));
      if (!coversAllKeys(entry, own)) continue;
      this.owners.set(entry.get("_id") as string, new Set(own.map((chunk) => chunk.get("shard") as string)));
      this.uuids.add(uuidOf(entry));
    }
    for (const entry of config?.all("config.databases") ?? []) {
      this.primaries.set(entry.get("_id") as string, entry.get("primary") as string);
    }
  }

  /** Returns whether a document of `config.collections` or `config.chunks` is still of use. */
  keeps(document: Doc): boolean {
    return this.uuids.has(uuidOf(document));
  }

  /** A database whose entry is lost goes to the first shard that is found to have a part of it. */
  primaryOf(db: string, holder: string): string {
    if (!this.primaries.has(db)) this.primaries.set(db, holder);
    return this.primaries.get(db) as string;
  }
}

function uuidOf(document: Doc): string {
  return (document.get("uuid") as Binary).toString("hex");
}

function coversAllKeys(entry: Doc, chunks: readonly Doc[]): boolean {
  const key = shardKeyOf(entry);
  const ranges = chunks.map((chunk) => key.rangeOf(chunk.get("min") as Doc, chunk.get("max") as Doc));
  const highs = new Map(ranges.map(({ low, high }) => [low, high]));
  const whole = key.rangeOf(extremeBound(key, MIN_KEY), extremeBound(key, MAX_KEY));
  let reached: string | undefined = whole.low;
  for (const _ of ranges) reached = reached === undefined ? undefined : highs.get(reached);
  return reached === whole.high;
}
