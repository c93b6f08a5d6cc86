// The cluster's metadata, in MongoDB's shapes, and the routing tables read from it.
//
// A commit writes one atomic record, publishes the new table and tells the shards, all in one turn of the event loop,
// and then resolves once it is synced. Whoever changes a key's owner keeps the collection's write gate closed until
// then, and has synced whatever the commit relies on.
import { UUID } from "bson";
import type { Clock } from "../../base/clock.ts";
import { compareValues } from "../../base/compare.ts";
import { assert, fail } from "../../base/errors.ts";
import { type MaybePromise, scatter } from "../../base/pace.ts";
import { type Binary, DateTime, type Doc, doc, type Literal, ObjectId, Timestamp } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { SystemCollection } from "../../shard/data/documents.ts";
import type { Ownership } from "../../shard/messages.ts";
import type { ShardKey } from "../../shard/shard-key.ts";
import { databaseOf, isInternalDatabase } from "./namespace.ts";
import { type Chunk, type ChunkSpec, orderChunks, RoutingTable, shardKeyOf } from "./routing-table.ts";
import type { Topology } from "./topology.ts";

type Fields = { readonly [name: string]: Literal };

export interface ShardedCollection {
  readonly ns: string;
  readonly uuid: Binary;
  readonly key: Doc;
  readonly unique: boolean;
  readonly defaultCollation?: Doc;
  readonly unsplittable?: boolean;
  readonly chunks: readonly ChunkSpec[];
}

const inConfig = (names: string): string[] => names.split(/\s+/).map((name) => `config.${name}`);

/** These collections hide orphans, recover transactions, deduplicate retries and record history. */
export const BOOKKEEPING_COLLECTIONS: ReadonlySet<string> = new Set(
  inConfig(`rangeDeletions transaction_coordinators preparedTransactions committedTransactions transactedStatements
    changeStreamGaps terms`),
);

/** Only the cluster itself may write to these collections, which hold its routing and its bookkeeping. */
export const CLUSTER_COLLECTIONS: ReadonlySet<string> = new Set([
  ...inConfig("shards databases collections chunks version topology pendingDdl reshardingOperations"),
  ...BOOKKEEPING_COLLECTIONS,
]);

const KEPT_CHANGES = 10_000;
const TRIM_CHANGELOG_EVERY = 1000;

export class ConfigStore {
  private readonly primaries = new Map<string, string>();
  private readonly tablesByNs = new Map<string, RoutingTable>();
  private lastVersion = 0;
  private changesLogged = 0;
  private lastTime = new Timestamp({ t: 0, i: 0 });
  private readonly listeners: (() => void)[] = [];

  constructor(
    readonly topology: Topology,
    private readonly clock: Clock,
  ) {}

  async load(): Promise<void> {
    for (const entry of this.documents("databases").all()) {
      this.primaries.set(entry.get("_id") as string, entry.get("primary") as string);
    }
    const chunksByUuid = new Map<string, Doc[]>();
    for (const chunk of this.documents("chunks").all()) {
      const uuid = (chunk.get("uuid") as Binary).toString("hex");
      if (!chunksByUuid.get(uuid)?.push(chunk)) chunksByUuid.set(uuid, [chunk]);
    }
    for (const entry of this.documents("collections").all()) {
      const ns = entry.get("_id") as string;
      const key = shardKeyOf(entry);
      const stored = chunksByUuid.get((entry.get("uuid") as Binary).toString("hex")) ?? [];
      const chunks = stored.map((chunk) => readChunk(key, chunk));
      await this.publish(ns, new RoutingTable(entry, key, orderChunks(ns, key, chunks), ++this.lastVersion));
    }
  }

  /** Returns a collection of the `config` database, such as "tags". Writes to it are not synced by themselves. */
  documents(name: string): SystemCollection {
    return this.topology.configShard.documents(`config.${name}`);
  }

  /** Makes the work's writes one record, and resolves once it would survive a power loss. */
  async commit(work: () => void): Promise<void> {
    this.topology.configShard.atomically(work);
    await this.sync();
  }

  /** Resolves once the config store's writes so far would survive a power loss. */
  sync(): MaybePromise<void> {
    return this.topology.configShard.send({ kind: "sync" });
  }

  /** The listener is called as soon as a database's primary or a routing table has changed. */
  onRoutingChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  /** Adds an entry to `config.changelog`. */
  logChange(what: string, ns: string, details: Fields, shard = "config"): void {
    const time = new DateTime(this.clock.now());
    const server = this.topology.addresses?.router ?? "embedded";
    const _id = `${server}-${new Date(time.ms).toISOString()}-${new ObjectId().toHexString()}`;
    this.documents("changelog").put(doc({ _id, server, shard, clientAddr: "", time, what, ns, details }));
    if (this.changesLogged++ % TRIM_CHANGELOG_EVERY === 0) this.trimChangelog();
  }

  databases(): string[] {
    return [...this.primaries.keys()];
  }

  /** Returns the shard that holds a database's unsharded collections, or undefined if there is no such database. */
  primaryOf(db: string): Shard | undefined {
    const { topology } = this;
    if (isInternalDatabase(db)) return db === "local" ? topology.shards[0] : topology.configShard;
    const name = this.primaries.get(db);
    return name === undefined ? undefined : topology.shard(name);
  }

  /** Creates the database if need be. That needs no sync: opening adopts a database that only a shard knows of. */
  ensureDatabase(db: string, preferredShard?: string): Shard {
    const existing = this.primaryOf(db);
    if (existing) return existing;
    const lowerCase = db.toLowerCase();
    const twin = [...this.primaries.keys(), "admin", "config", "local"].find(
      (name) => name.toLowerCase() === lowerCase,
    );
    if (twin !== undefined) {
      fail(
        "DatabaseDifferCase",
        `db already exists with different case already have: [${twin}] trying to create [${db}]`,
      );
    }
    const primary = this.topology.shard(preferredShard ?? this.leastUsedShard());
    this.writeDatabase(db, primary.name);
    return primary;
  }

  /** Records a database that a shard was found to have, unless it is known. */
  adoptDatabase(db: string, shard: string): void {
    if (!this.primaryOf(db)) this.writeDatabase(db, shard);
  }

  async setPrimary(db: string, shard: string): Promise<void> {
    this.writeDatabase(db, shard);
    await this.sync();
  }

  removeDatabase(db: string): void {
    if (!this.primaries.has(db)) return;
    this.documents("databases").delete(db);
    this.primaries.delete(db);
    this.announce();
  }

  table(ns: string): RoutingTable | undefined {
    return this.tablesByNs.get(ns);
  }

  get hasTables(): boolean {
    return this.tablesByNs.size > 0;
  }

  /** Returns the routing tables of one database, or of all. */
  tables(db?: string): RoutingTable[] {
    return [...this.tablesByNs.values()].filter((table) => db === undefined || databaseOf(table.ns) === db);
  }

  /** Shards a collection, or replaces its key and all its chunks. `alongside` writes more into the same record. */
  async putCollection(collection: ShardedCollection, alongside?: () => void): Promise<RoutingTable> {
    const { ns, uuid, key: pattern, unique, defaultCollation } = collection;
    const former = this.table(ns);
    const timestamp = this.nextTime();
    const entry = new Map([
      ...(former?.entry ?? []),
      ...doc({ _id: ns, lastmodEpoch: new ObjectId(), lastmod: new DateTime(this.clock.now()), timestamp, uuid }),
      ...doc({ key: pattern, defaultCollation, unique, noBalance: former?.entry.get("noBalance") ?? false }),
    ]);
    if (collection.unsplittable) entry.set("unsplittable", true);
    else entry.delete("unsplittable");
    const key = shardKeyOf(entry);
    const made = collection.chunks.map((spec, i) => makeChunk(key, spec, new Timestamp({ t: 1, i }), timestamp));
    const table = new RoutingTable(entry, key, orderChunks(ns, key, made), ++this.lastVersion);
    await this.commitTable(ns, table, () => {
      if (former) this.eraseChunks(former.chunks);
      this.documents("collections").put(entry);
      this.writeChunks(table, made);
      alongside?.();
    });
    return table;
  }

  /** Sets fields of the collection's entry that routing does not depend on. An undefined one is removed. */
  async setCollectionFields(ns: string, fields: Fields): Promise<void> {
    const { entry: former, key, chunks, version } = this.shardedTable(ns);
    const entry = new Map([...former, ...doc(fields)]);
    for (const name in fields) if (fields[name] === undefined) entry.delete(name);
    const table = new RoutingTable(entry, key, chunks, version);
    await this.commitTable(ns, table, () => this.documents("collections").put(entry));
  }

  /** Reads the collections' entries again, after a user's update of fields that routing does not depend on. */
  reloadEntries(): void {
    for (const { ns, entry, key, chunks, version } of this.tables()) {
      this.tablesByNs.set(ns, new RoutingTable(this.documents("collections").get(ns) ?? entry, key, chunks, version));
    }
    this.announce();
  }

  /**
   * Replaces the chunks that these overlap, which they must cover exactly: a split, a merge, a move or a change of the
   * jumbo flag. Versions are given as MongoDB gives them.
   */
  async replaceChunks(ns: string, specs: readonly ChunkSpec[], alongside?: () => void): Promise<RoutingTable> {
    const former = this.shardedTable(ns);
    const { added, removed, moved } = planReplacement(former, specs, this.nextTime());
    const chunks = orderChunks(ns, former.key, [...former.chunks.filter((chunk) => !removed.has(chunk)), ...added]);
    const table = new RoutingTable(former.entry, former.key, chunks, moved ? ++this.lastVersion : former.version);
    await this.commitTable(ns, table, () => {
      this.eraseChunks(removed);
      this.writeChunks(table, added);
      alongside?.();
    });
    return table;
  }

  /** Makes the collection unsharded, and forgets its zone ranges. */
  async removeCollection(ns: string, alongside?: () => void): Promise<void> {
    const { chunks } = this.shardedTable(ns);
    await this.commitTable(ns, undefined, () => {
      this.documents("collections").delete(ns);
      this.eraseChunks(chunks);
      this.moveZoneRanges(ns, undefined);
      alongside?.();
    });
  }

  /** Gives a sharded collection's routing to another name. */
  async renameCollection(from: string, to: string, alongside?: () => void): Promise<void> {
    assert(!this.table(to), "the new name of a collection has no routing");
    const { entry, key, chunks } = this.shardedTable(from);
    const table = new RoutingTable(new Map(entry).set("_id", to), key, chunks, ++this.lastVersion);
    const committed = this.commitTable(from, undefined, () => {
      this.documents("collections").delete(from);
      this.documents("collections").put(table.entry);
      this.moveZoneRanges(from, to);
      alongside?.();
    });
    await Promise.all([committed, this.table(from) ? undefined : this.publish(to, table)]);
  }

  /** Tells the shards what they own, again. A new shard needs that for each sharded collection. */
  async pushOwnership(ns: string): Promise<void> {
    const table = this.table(ns);
    const ownershipOf = ({ name }: Shard): Ownership | undefined =>
      table && { version: table.version, keyPattern: table.key.pattern, ranges: table.rangesOf(name) };
    await scatter(this.topology.shards, (each) =>
      each.send({ kind: "setOwnership", ns, ownership: ownershipOf(each) }),
    );
  }

  shardedTable(ns: string): RoutingTable {
    return this.table(ns) ?? fail("NamespaceNotSharded", `Expected collection ${ns} to be sharded`);
  }

  private async commitTable(ns: string, table: RoutingTable | undefined, work: () => void): Promise<void> {
    this.topology.configShard.atomically(work);
    await Promise.all([this.publish(ns, table), this.sync()]);
  }

  private async publish(ns: string, table: RoutingTable | undefined): Promise<void> {
    const formerVersion = this.table(ns)?.version;
    assert(!table || table.version >= (formerVersion ?? 0), "a routing version never falls");
    if (table) this.tablesByNs.set(ns, table);
    else this.tablesByNs.delete(ns);
    this.announce();
    if (formerVersion !== table?.version) await this.pushOwnership(ns);
  }

  private trimChangelog(): void {
    const changelog = this.documents("changelog");
    const entries = changelog.all().sort((left, right) => compareValues(left.get("time"), right.get("time")));
    for (const entry of entries.slice(0, -KEPT_CHANGES)) changelog.delete(entry.get("_id") ?? null);
  }

  private announce(): void {
    for (const listener of this.listeners) listener();
  }

  private writeDatabase(db: string, primary: string): void {
    const former = this.documents("databases").get(db)?.get("version") as Doc | undefined;
    const lastMod = ((former?.get("lastMod") as number | undefined) ?? 0) + 1;
    const version = { uuid: former?.get("uuid") ?? new UUID(), timestamp: this.nextTime(), lastMod };
    this.documents("databases").put(doc({ _id: db, primary, version }));
    this.primaries.set(db, primary);
    this.announce();
  }

  private leastUsedShard(): string {
    const { shards } = this.topology;
    if (shards.length === 1) return shards[0].name;
    const usable = this.topology.entries().filter((entry) => entry.get("draining") !== true);
    const names = usable.map((entry) => entry.get("_id") as string);
    const primaries = [...this.primaries.values()];
    const counts = names.map((name) => primaries.filter((primary) => primary === name).length);
    return names[counts.indexOf(Math.min(...counts))];
  }

  private writeChunks({ uuid }: RoutingTable, chunks: Iterable<Chunk>): void {
    for (const { id, min, max, shard, lastmod, onCurrentShardSince, jumbo } of chunks) {
      const history = [{ validAfter: onCurrentShardSince, shard }];
      const fields = { _id: id, uuid, min, max, shard, lastmod, onCurrentShardSince, history };
      this.documents("chunks").put(doc({ ...fields, jumbo: jumbo || undefined }));
    }
  }

  private eraseChunks(chunks: Iterable<Chunk>): void {
    for (const { id } of chunks) this.documents("chunks").delete(id);
  }

  /** Gives a collection's zone ranges to another name, or to none. */
  moveZoneRanges(from: string, to: string | undefined): void {
    const tags = this.documents("tags");
    for (const range of tags.all().filter((each) => each.get("ns") === from)) {
      if (to === undefined) tags.delete(range.get("_id") ?? null);
      else tags.put(new Map(range).set("ns", to));
    }
  }

  private nextTime(): Timestamp {
    const seconds = Math.floor(this.clock.now() / 1000);
    const { t, i } = this.lastTime;
    this.lastTime = new Timestamp(seconds > t ? { t: seconds, i: 1 } : { t, i: i + 1 });
    return this.lastTime;
  }
}

function makeChunk(key: ShardKey, spec: ChunkSpec, lastmod: Timestamp, since: Timestamp, id = new ObjectId()): Chunk {
  const { min, max, shard, jumbo = false } = spec;
  const { low, high } = key.rangeOf(min, max);
  return { id, min, max, low, high, shard, jumbo, lastmod, onCurrentShardSince: since };
}

function readChunk(key: ShardKey, stored: Doc): Chunk {
  const { _id, min, max, shard, jumbo, lastmod, onCurrentShardSince } = Object.fromEntries(stored);
  const spec = { min, max, shard, jumbo: jumbo === true } as ChunkSpec;
  return makeChunk(key, spec, lastmod as Timestamp, onCurrentShardSince as Timestamp, _id as ObjectId);
}

interface Replacement {
  readonly added: Chunk[];
  readonly removed: Set<Chunk>;
  readonly moved: boolean;
}

function planReplacement(table: RoutingTable, specs: readonly ChunkSpec[], now: Timestamp): Replacement {
  const { key, chunks } = table;
  const removed = new Set<Chunk>();
  let donor: string | undefined;
  const parts = specs.map((spec) => {
    const { low, high } = key.rangeOf(spec.min, spec.max);
    let moves = false;
    for (let at = table.indexAt(low); at < chunks.length && chunks[at].low < high; at++) {
      removed.add(chunks[at]);
      if (chunks[at].shard === spec.shard) continue;
      moves = true;
      donor = chunks[at].shard;
    }
    return { spec, low, moves, parent: table.chunkAt(low) };
  });
  // A move starts a major version with the moved chunk. One chunk that stays on the donor marks the change there.
  let { t, i } = donor === undefined ? table.lastmod : { t: table.lastmod.t + 1, i: -1 };
  parts.sort((left, right) => Number(right.moves) - Number(left.moves));
  const added = parts.map(({ spec, low, moves, parent }) => {
    const since = moves ? now : parent.onCurrentShardSince;
    return makeChunk(key, spec, new Timestamp({ t, i: ++i }), since, parent.low === low ? parent.id : undefined);
  });
  const staying = chunks.find((chunk) => chunk.shard === donor && !removed.has(chunk));
  if (staying) {
    removed.add(staying);
    added.push({ ...staying, lastmod: new Timestamp({ t, i: ++i }) });
  }
  return { added, removed, moved: donor !== undefined };
}
