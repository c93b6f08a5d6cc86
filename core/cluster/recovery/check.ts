// Checks a closed directory from its pages up to its chunks. Recovery runs as it would at an open, but only in memory.
import { join } from "node:path";
import { readHeader } from "../../../bindings/engine/header.ts";
import { isDamage } from "../../../bindings/engine/storage-error.ts";
import type { Store } from "../../../bindings/engine/store.ts";
import { DATA_SUFFIX, type StoreLocation } from "../../../bindings/engine/store-files.ts";
import type { TreeId } from "../../../bindings/engine/view.ts";
import type { Disk } from "../../../bindings/host/disk.ts";
import { auditPages } from "../../../bindings/inspect/audit.ts";
import { Image } from "../../../bindings/inspect/image.ts";
import { splitBatch } from "../../base/batch.ts";
import { systemClock } from "../../base/clock.ts";
import { decode } from "../../base/decode.ts";
import { counted } from "../../base/display/figures.ts";
import { messageOf } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import type { Reporter } from "../../base/log.ts";
import { type Doc, doc, MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import { Dataset } from "../../shard/data/dataset.ts";
import { Job } from "../../shard/job.ts";
import { Range } from "../../shard/ranges/range-records.ts";
import { Stores } from "../../shard/stores/stores.ts";
import { validateCollection } from "../../shard/upkeep/validate.ts";
import { Cluster } from "../cluster.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { findInconsistencies } from "../placement/consistency.ts";
import { SOURCE_BATCH_SIZE, scanCollection } from "../router/shard-cursor.ts";
import { CACHE_SIZE_MB, type ClosedDirectory } from "./closed-directory.ts";

export interface CheckResult {
  stores: number;
  pages: number;
  /** The count is over all members, and includes orphans and the database's own documents. */
  documents: number;
  readonly problems: string[];
}

export async function checkDirectory(source: ClosedDirectory, reporter: Reporter): Promise<CheckResult> {
  const checker = new Checker(reporter);
  const { directory, stores } = source;
  for (const [at, name] of stores.entries()) {
    reporter.progress(name, at / stores.length, checker.result.documents);
    await source.read((disk) => checker.checkStore({ disk, directory, name }));
  }
  // Chunks can be judged only by a cluster that opens, and has settled its migrations.
  if (checker.result.problems.length === 0) await source.read((disk) => checker.checkCluster(disk, directory));
  return checker.result;
}

/** Returns the finding without its remedy, which is the same for all findings. */
function describeFailure(error: unknown): string {
  const damage = [error, (error as Error).cause].find(isDamage);
  return damage ? `${damage.path}: ${damage.finding}` : messageOf(error);
}

class Checker {
  readonly result: CheckResult = { stores: 0, pages: 0, documents: 0, problems: [] };

  constructor(private readonly reporter: Reporter) {}

  async checkStore(location: StoreLocation): Promise<void> {
    const path = join(location.directory, location.name + DATA_SUFFIX);
    // An engine of its own, so that a trap costs no other store's check.
    const stores = new Stores({ cacheBytes: CACHE_SIZE_MB * 2 ** 20, clock: systemClock, parameters: undefined });
    let store: Store | undefined;
    this.result.stores++;
    try {
      const { header, isCopyBroken } = readHeader(stores.engine, location.disk.open(path, "read"));
      if (isCopyBroken) this.reporter.note(`${path}: a copy of its header is broken, which the next open mends`);
      if (!header.isClean) this.reporter.note(`${path} was not closed, and is checked as recovery will leave it`);
      ({ store } = await stores.open(location));
      await this.checkContent(store, path);
    } catch (error) {
      this.report(isDamage(error) ? describeFailure(error) : `${path}: ${messageOf(error)}`);
    } finally {
      store?.abandon();
    }
  }

  async checkCluster(disk: Disk, directory: string): Promise<void> {
    let cluster: Cluster | undefined;
    try {
      cluster = await Cluster.open({ disk, directory, cacheSizeMB: CACHE_SIZE_MB }, doc());
      cluster.placement.close();
      for (const problem of await findMisplacements(cluster.router.config)) this.report(problem);
    } catch (error) {
      this.report(describeFailure(error));
    } finally {
      await cluster?.close();
    }
  }

  private report(problem: string): void {
    this.result.problems.push(problem);
    this.reporter.problem(problem);
  }

  private async checkContent(store: Store, path: string): Promise<void> {
    const dataset = Dataset.open(store);
    const image = new Image(store);
    const { byTree, problems, pages } = auditPages(image);
    image.release();
    const names = nameTrees(dataset);
    this.result.pages += pages;
    for (const problem of problems) this.report(`${path}: ${problem}`);
    for (const [tree, name] of names) if (!byTree.has(tree)) this.report(`${path}: ${name}: its tree is missing`);
    for (const [tree, own] of byTree) {
      if (!names.has(tree)) this.report(`${path}: tree ${tree} belongs to nothing`);
      for (const problem of own) this.report(`${path}: ${names.get(tree) ?? `tree ${tree}`}: ${problem}`);
    }
    for (const { ns, records, indexes } of dataset.collections) {
      const isReadable = [records, ...indexes.map(({ tree }) => tree)].every((tree) => byTree.get(tree)?.length === 0);
      if (isReadable) await this.checkCollection(dataset, ns, path);
    }
  }

  private async checkCollection(dataset: Dataset, ns: string, path: string): Promise<void> {
    const found = await new Job({}, systemClock, new Set()).run(validateCollection(dataset, { ns }));
    if (!found) return;
    this.result.documents += found.records;
    for (const error of found.errors) this.report(`${path}: ${ns}: ${error}`);
    for (const { spec, errors } of found.indexes) {
      for (const error of errors) this.report(`${path}: index ${spec.get("name")} of ${ns}: ${error}`);
    }
  }
}

function nameTrees(dataset: Dataset): Map<TreeId, string> {
  const names = new Map<TreeId, string>([[0, "the catalog"]]);
  for (const [name, tree] of dataset.systemTrees()) names.set(tree, `the ${name}`);
  for (const { ns, records, indexes } of dataset.collections) {
    names.set(records, ns);
    for (const { tree, definition } of indexes) names.set(tree, `index ${definition.name} of ${ns}`);
  }
  return names;
}

/** Checks chunks against data: a shard may hold only what it owns, and what a range deletion will take away. */
async function findMisplacements(config: ConfigStore): Promise<string[]> {
  const problems: string[] = [];
  for (const db of config.databases()) {
    for (const found of await findInconsistencies(config, db, false)) {
      const details = found.get("details") as Doc;
      problems.push(`${details.get("namespace")} on ${details.get("shard")}: ${found.get("description")}`);
    }
  }
  for (const table of config.tables()) {
    for (const shard of config.topology.shards) problems.push(...(await findUnowned(table, shard)));
  }
  return problems;
}

async function findUnowned(table: RoutingTable, shard: Shard): Promise<string[]> {
  const { ns, key, chunks } = table;
  const orphaned = (await shard.send({ kind: "listRangeDeletions", ns })).map((task) => new Range(task));
  let [count, example] = [0, ""];
  for await (const bytes of documentsOf(shard, ns)) {
    const owner = chunks[table.indexAt(key.keyOf(decode(bytes, 0, key.topLevelFields)))].shard;
    if (owner === shard.name || orphaned.some((range) => range.holds(bytes))) continue;
    count++;
    example ||= formatValue(decode(bytes).get("_id"));
  }
  if (count === 0) return [];
  return [`${ns} on ${shard.name}: ${counted(count, "document")} outside the shard's chunks, such as _id ${example}`];
}

async function* documentsOf(shard: Shard, ns: string): AsyncGenerator<Buffer> {
  const cursor = await scanCollection(shard, ns);
  while (!cursor.isDone) yield* splitBatch(await cursor.next(SOURCE_BATCH_SIZE, MAX_DOCUMENT_BYTES));
}
