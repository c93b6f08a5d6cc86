// Salvages a damaged directory into a new one. Each shard is rebuilt from its best member, which all its members then
// copy. A collection whose chunks are lost is gathered on one shard, unsharded.
import { join, resolve } from "node:path";
import { Engine } from "../../../bindings/engine/engine.ts";
import { Store } from "../../../bindings/engine/store.ts";
import type { Disk } from "../../../bindings/host/disk.ts";
import { fileDisk } from "../../../bindings/host/files.ts";
import { decode } from "../../base/decode.ts";
import { counted } from "../../base/display/figures.ts";
import { encode } from "../../base/encode.ts";
import type { Reporter } from "../../base/log.ts";
import { doc, ObjectId } from "../../base/values.ts";
import { LiveData } from "../../replication/live-data.ts";
import { OPLOG_NS } from "../../replication/oplog/oplog.ts";
import { compareOpTimes } from "../../replication/oplog/optime.ts";
import type { CollectionEntry } from "../../shard/data/collection.ts";
import { SystemCollection } from "../../shard/data/documents.ts";
import { Range } from "../../shard/ranges/range-records.ts";
import { RANGE_DELETIONS_NS, readTask } from "../../shard/ranges/range-tasks.ts";
import { type BackupPiece, refuseContent, writeBackup } from "../../shard/stores/backup.ts";
import { CONFIG_STORE, parseStoreName, storeName } from "../../shard/stores/directory.ts";
import { RebuiltStore } from "../../shard/upkeep/rebuilt-store.ts";
import { databaseOf, isInternalDatabase } from "../config/namespace.ts";
import { CACHE_SIZE_MB, type ClosedDirectory } from "./closed-directory.ts";
import { SalvagedMember, SurvivingRouting } from "./salvage.ts";

/** Documents whose collection is unknown go to this database. */
const LOST_AND_FOUND = "lostAndFound";
const SCRATCH_FOLDER = ".repair";

export interface RepairResult {
  /** The count is of the users' collections, and includes orphans. */
  documents: number;
  readonly losses: string[];
}

export function repairDirectory(
  source: ClosedDirectory,
  destination: string,
  reporter: Reporter,
  disk: Disk = fileDisk,
): Promise<RepairResult> {
  if (destination.includes("://")) throw new Error("The destination of a repair is a directory");
  const scratch = join(resolve(destination), SCRATCH_FOLDER);
  refuseContent(disk, resolve(destination));
  return source.read(async (overlay) => {
    disk.makeDirectory(scratch);
    const repair = new Repair(source, overlay, reporter, (engine, name) => {
      return new Store(engine, disk.open(join(scratch, name), "create"));
    });
    try {
      repair.rebuild();
      await writeBackup(disk, destination, repair.pieces());
      return repair.result;
    } finally {
      repair.close();
      disk.remove(scratch);
    }
  });
}

class Repair {
  readonly result: RepairResult = { documents: 0, losses: [] };
  private readonly engine = new Engine(CACHE_SIZE_MB * 2 ** 20);
  /** The names of each shard's stores. The config store counts as a shard. */
  private readonly members = new Map<string, string[]>();
  private readonly rebuilt = new Map<string, RebuiltStore>();
  private readonly config: SalvagedMember | undefined;
  private readonly routing: SurvivingRouting;

  constructor(
    private readonly source: ClosedDirectory,
    private readonly overlay: Disk,
    private readonly reporter: Reporter,
    private readonly newStore: (engine: Engine, name: string) => Store,
  ) {
    this.members.set(CONFIG_STORE, [CONFIG_STORE]);
    for (const name of source.stores.filter((store) => store !== CONFIG_STORE)) {
      const { shard } = parseStoreName(name);
      this.members.set(shard, [...(this.members.get(shard) ?? []), name]);
    }
    this.config = this.bestMember(CONFIG_STORE);
    this.routing = new SurvivingRouting(this.config);
    const listed = (this.config?.all("config.shards") ?? []).map((entry) => entry.get("_id") as string);
    for (const shard of listed) if (!this.members.has(shard)) this.members.set(shard, [storeName(shard, 0)]);
  }

  rebuild(): void {
    for (const [shard, [name]] of this.members)
      this.rebuilt.set(shard, new RebuiltStore(this.newStore(this.engine, name)));
    for (const [at, [shard, [name]]] of [...this.members].entries()) {
      this.reporter.progress(shard, at / this.members.size, this.result.documents);
      const salvaged = shard === CONFIG_STORE ? this.config : this.bestMember(shard);
      if (salvaged) this.salvage(shard, salvaged);
      else this.lose(`${name}: its data file is missing, with all that it held`);
    }
    if (!this.config?.isWhole) this.restoreTopology();
    this.restoreCollections();
  }

  *pieces(): Generator<BackupPiece> {
    for (const [shard, stores] of this.members) {
      for (const operations of new LiveData(this.storeOf(shard).dataset).operations()) yield { stores, operations };
    }
  }

  close(): void {
    for (const { store } of this.rebuilt.values()) store.abandon();
  }

  private storeOf(shard: string): RebuiltStore {
    return this.rebuilt.get(shard) as RebuiltStore;
  }

  private lose(loss: string): void {
    this.result.losses.push(loss);
    this.reporter.problem(loss);
  }

  /** Returns the newest undamaged member or, if all are damaged, the newest of all. */
  private bestMember(shard: string): SalvagedMember | undefined {
    const { source, overlay: disk } = this;
    const names = (this.members.get(shard) ?? []).filter((name) => source.stores.includes(name));
    const all = names.map((name) => new SalvagedMember(this.engine, { disk, directory: source.directory, name }));
    if (all.length < 2) return all[0];
    const ranked = all
      .map((salvaged) => ({ salvaged, last: salvaged.lastOpTime() }))
      .sort((left, right) => compareOpTimes(right.last, left.last));
    // An arbiter, or a member that has yet to copy the others, is whole and has nothing.
    const hasData = ({ salvaged }: (typeof ranked)[0]): boolean =>
      salvaged.isWhole && salvaged.collections.has(OPLOG_NS);
    const best = ranked.find((each) => hasData(each) && each.last.term > 0) ?? ranked[0];
    this.reporter.note(`${shard} is rebuilt from its member ${parseStoreName(best.salvaged.name).member}`);
    if (compareOpTimes(best.last, ranked[0].last) < 0) {
      this.lose(`${shard}: the writes that only the damaged ${ranked[0].salvaged.name} had are lost`);
    }
    return best.salvaged;
  }

  private salvage(shard: string, salvaged: SalvagedMember): void {
    const { name, store } = salvaged;
    for (const problem of salvaged.problems) this.lose(`${name}: ${problem}`);
    for (const entry of salvaged.collections.values()) this.salvageCollection(shard, salvaged, entry);
    for (const tree of salvaged.namelessTrees) this.keepUnplaced(`${name}_tree${tree}`, salvaged.documents(tree));
    this.keepUnplaced(`${name}_pages`, store.strayDocuments());
    const { dataset } = this.storeOf(shard);
    for (const [treeName, tree] of salvaged.systemTrees) {
      if (store.trees.get(tree)?.kind !== "plain") continue;
      const copy = dataset.setSystemTree(treeName);
      for (const { key, value } of store.entries(tree)) dataset.view.put(copy, key, value);
      if (salvaged.lostOf(tree) > 0)
        this.lose(`${name}: ${counted(salvaged.lostOf(tree), "entry", "entries")} of the ${treeName} lost`);
    }
  }

  private salvageCollection(shard: string, salvaged: SalvagedMember, entry: CollectionEntry): void {
    const { ns, records, indexes } = entry;
    const where = `${ns} in ${salvaged.name}`;
    const lost = salvaged.lostOf(records);
    if (ns === OPLOG_NS && lost > 0) {
      this.lose(`${where}: the oplog is damaged and starts anew, so change streams cannot resume`);
      return;
    }
    const home = this.homeOf(shard, ns);
    this.storeOf(home).create(ns, entry);
    const { stored, refused } = this.storeOf(home).fill(ns, this.documentsToKeep(salvaged, entry));
    if (!isInternalDatabase(databaseOf(ns))) this.result.documents += stored;
    if (home !== shard) this.lose(`${where}: its routing is lost, so it is now on ${home}, and not sharded`);
    if (refused.count > 0) this.lose(`${where}: ${counted(refused.count, "document")} left out (${refused.reason})`);
    if (lost > 0) {
      const reasons = salvaged.store.trees.get(records)?.gaps.map(({ reason }) => reason) ?? [];
      this.lose(`${where}: ${counted(lost, "document")} lost, ${stored} saved (${reasons.slice(0, 3).join("; ")})`);
    }
    for (const { tree, definition } of indexes) {
      if (salvaged.lostOf(tree) > 0) this.reporter.note(`${where}: the damaged index ${definition.name} was made anew`);
    }
  }

  private isUnrouted(ns: string): boolean {
    return !this.config?.isWhole && !isInternalDatabase(databaseOf(ns)) && !this.routing.owners.has(ns);
  }

  private homeOf(shard: string, ns: string): string {
    return this.isUnrouted(ns) ? this.routing.primaryOf(databaseOf(ns), shard) : shard;
  }

  /** A collection that is no longer sharded must have no orphans, and no tasks that would take them for such. */
  private *documentsToKeep(salvaged: SalvagedMember, { ns, records }: CollectionEntry): Generator<Buffer> {
    const tasks = this.isUnrouted(ns) ? salvaged.all(RANGE_DELETIONS_NS).map(readTask) : [];
    const orphaned = tasks.filter((task) => task.ns === ns && !task.pending).map((task) => new Range(task));
    const isRouting = ns === "config.collections" || ns === "config.chunks";
    for (const bytes of salvaged.documents(records)) {
      if (isRouting && !this.routing.keeps(decode(bytes))) continue;
      if (ns === RANGE_DELETIONS_NS && this.isUnrouted(readTask(decode(bytes)).ns)) continue;
      if (!orphaned.some((range) => range.holds(bytes))) yield bytes;
    }
  }

  /** Stores documents of unknown collections. Each is wrapped, since several may share an `_id`. */
  private keepUnplaced(name: string, documents: Iterable<Buffer>): void {
    const ns = `${LOST_AND_FOUND}.${name}`;
    const home = this.routing.primaryOf(LOST_AND_FOUND, [...this.members.keys()][1] ?? CONFIG_STORE);
    const store = this.storeOf(home);
    let count = 0;
    for (const bytes of documents) {
      store.create(ns);
      count += store.fill(ns, [encode(doc({ _id: new ObjectId(), document: decode(bytes) }))]).stored;
    }
    if (count > 0) this.lose(`${counted(count, "document")} of no known collection, now in ${ns}`);
  }

  /** Each owner of a chunk must have the collection, if only an empty one. */
  private restoreCollections(): void {
    for (const [ns, owners] of this.routing.owners) {
      const model = [...this.rebuilt.values()].map(({ dataset }) => dataset.find(ns)).find(Boolean);
      if (model) for (const owner of owners) this.storeOf(owner).create(ns, model);
      else new SystemCollection(this.storeOf(CONFIG_STORE).dataset, "config.collections").delete(ns);
    }
  }

  /** Rebuilds the list of shards from the names of the data files. */
  private restoreTopology(): void {
    const { dataset } = this.storeOf(CONFIG_STORE);
    const shards = [...this.members].filter(([shard]) => shard !== CONFIG_STORE);
    const [listed, topology] = ["config.shards", "config.topology"].map((ns) => new SystemCollection(dataset, ns));
    for (const [shard] of shards) if (!listed.get(shard)) listed.put(doc({ _id: shard, host: shard, state: 1 }));
    if (shards.length === 0 || topology.get("topology")) return;
    topology.put(doc({ _id: "topology", members: shards[0][1].length, sharded: shards.length > 1 }));
  }
}
