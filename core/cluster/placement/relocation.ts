// Replaces whole collections by copies that live elsewhere: resharding, unsharding, and moving a primary shard.
//
// The copies are made under temporary names while writes go on. Then writes wait, the copies are completed and synced,
// and one synced record in `config.reshardingOperations` commits to them. All that follows can be repeated, and opening
// the cluster after a crash does so. A temporary collection that no record names is dropped.
import { UUID } from "bson";
import { sleep } from "../../base/clock.ts";
import { valuesEqual } from "../../base/compare.ts";
import { hasCategory, hasCode } from "../../base/errors.ts";
import { attempt, type MaybePromise, scatter } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import { type Binary, type Doc, doc, integer } from "../../base/values.ts";
import { type Shard, sendToAll } from "../../replication/shard.ts";
import { isRelocationCopy, RELOCATION_PREFIX } from "../../shard/data/catalog.ts";
import type { CollectionDescription } from "../../shard/messages.ts";
import { databaseOf } from "../config/namespace.ts";
import type { ChunkSpec } from "../config/routing-table.ts";
import { holdersOf } from "../router/catalog.ts";
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import { awaitWritable, createCopy, DurabilityBarrier, REROUTING_TIMEOUT_MS } from "./holdings.ts";
import { type CopyPlan, LiveCopy } from "./live-copy.ts";
import { replaceZoneRanges, type ZoneRange } from "./zones.ts";

const RECORDS = "reshardingOperations";
const SWAP_RETRY_MS = 500;
const MAX_SWAP_ATTEMPTS = 60;

/** The config store takes on this state. With neither field, the collection is unsharded and on its primary shard. */
export interface RelocationOutcome {
  /** The database's new primary shard. */
  readonly primary?: string;
  readonly routing?: {
    readonly key: Doc;
    readonly defaultCollation?: Doc;
    readonly unsplittable?: boolean;
    readonly chunks: readonly ChunkSpec[];
    readonly zones: readonly ZoneRange[];
  };
}

/** Returns the names of the copies that have been committed to, and have yet to replace their originals. */
export function committedCopies({ config }: Router): string[] {
  const records = config.documents(RECORDS).all();
  return records.flatMap((record) => record.get("copies") as Doc[]).map((copy) => copy.get("temporary") as string);
}

export class Relocation {
  private readonly copies = new Map<string, { readonly copy: LiveCopy; readonly uuid: Binary }>();
  private areWritesWaiting = false;
  private isDecided = false;

  /** The caller holds the catalog lock on the scope, which is a collection or a database. */
  constructor(
    private readonly router: Router,
    private readonly operation: Operation,
    private readonly scope: string,
    private readonly recipients: readonly Shard[],
  ) {
    for (const shard of recipients) operation.involve(shard);
    operation.progress = () => doc({ desc: "Resharding", documentsCopied: integer(this.documentsCopied()) });
  }

  has(ns: string): boolean {
    return this.copies.has(ns);
  }

  /** Copies a collection. `info` has the options and indexes that the copy is to have. */
  async add(info: CollectionDescription, layout?: CopyPlan["layout"]): Promise<void> {
    const { router, operation, recipients } = this;
    // Catching up would disturb the order of a capped collection, so that is left for when writes wait.
    if (info.options.get("capped") === true && !this.areWritesWaiting) return;
    const uuid = new UUID();
    const temporary = `${databaseOf(info.ns)}.${RELOCATION_PREFIX}${uuid.toHexString()}`;
    const source = router.route(operation, info.ns);
    const copy = new LiveCopy(operation, { source, donors: source.shards, temporary, recipients, layout });
    this.copies.set(info.ns, { copy, uuid });
    await scatter(recipients, (shard) => createCopy(shard, { ...info, ns: temporary, uuid }));
    await copy.clone();
  }

  /** `addMissing` adds whatever collections are not added yet. It runs again when writes wait. */
  async run(outcome: RelocationOutcome, addMissing: () => Promise<void>): Promise<void> {
    const { router, operation, scope } = this;
    const holders = await this.holders();
    const shards = [...new Set([...this.recipients, ...holders])];
    // A new primary shard changes nothing for the writes to sharded collections on other shards.
    const transfer = outcome.primary === undefined ? undefined : { donor: holders[0], recipient: this.recipients[0] };
    for (const shard of shards) operation.involve(shard);
    // A write that lasts in a copy must not lose its change event, which only its donor's oplog has.
    const barrier = await DurabilityBarrier.start(shards);
    const prepare = async (): Promise<void> => {
      await addMissing();
      await this.forEachCopy((copy) => copy.refresh());
      await awaitWritable(operation, shards);
      await barrier.waitWithin(operation);
    };
    const commit = async (): Promise<void> => {
      const before = this.copies.size;
      this.areWritesWaiting = true;
      await addMissing();
      if (this.copies.size > before) await prepare();
      await this.forEachCopy((copy) => copy.checkExact());
      await this.commit(outcome, shards);
    };
    try {
      await addMissing();
      await this.forEachCopy((copy) => copy.catchUp(router.gates));
      await barrier.waitWithin(operation);
      await this.forEachCopy((copy) => copy.catchUp(router.gates));
      const closing = { operation, transfer, prepare, timeoutMs: REROUTING_TIMEOUT_MS };
      await router.gates.whileClosed(scope, commit, closing);
    } finally {
      await this.forEachCopy((copy) => copy.close());
      if (!this.isDecided) await this.forEachCopy((copy) => this.discard(copy).catch(() => undefined));
    }
  }

  /** Returns the shards that store any of the data that is to be replaced, orphans included. */
  private async holders(): Promise<Shard[]> {
    const { router, operation, scope } = this;
    if (!scope.includes(".")) return [router.primaryOf(operation, scope)];
    return (await holdersOf(router, operation, scope)).map(({ shard }) => shard);
  }

  private async commit({ primary, routing }: RelocationOutcome, shards: readonly Shard[]): Promise<void> {
    const { config } = this.router;
    const copies = Array.from(this.copies, ([ns, { copy, uuid }]) => ({ ns, temporary: copy.plan.temporary, uuid }));
    const record = doc({
      _id: this.scope,
      shards: shards.map(({ name }) => name),
      copies,
      primary,
      routing: routing && {
        ...routing,
        chunks: routing.chunks.map(({ min, max, shard }) => ({ min, max, shard })),
        zones: routing.zones.map(({ min, max, zone }) => ({ min, max, zone })),
      },
    });
    await this.forEachCopy((copy) => copy.close());
    this.operation.checkInterrupt();
    this.isDecided = true;
    await this.router.gates.shutOnFailure(this.scope, async () => {
      await config.commit(() => config.documents(RECORDS).put(record));
      await finish(this.router, record, this.operation);
    });
  }

  /** Drops an uncommitted copy. If that fails, the next open drops it. */
  private async discard({ plan }: LiveCopy): Promise<void> {
    await sendToAll(plan.recipients, { kind: "dropCollection", ns: plan.temporary });
  }

  private async forEachCopy(work: (copy: LiveCopy) => MaybePromise<unknown>): Promise<void> {
    for (const { copy } of this.copies.values()) await work(copy);
  }

  private documentsCopied(): number {
    return sum(Array.from(this.copies.values(), ({ copy }) => copy.copied));
  }
}

export async function recoverRelocations(router: Router): Promise<void> {
  for (const record of router.config.documents(RECORDS).all()) await finish(router, record);
  for (const shard of router.topology.shards) {
    for (const { ns } of await shard.send({ kind: "listCollections" }))
      if (isRelocationCopy(ns)) await shard.send({ kind: "dropCollection", ns });
  }
}

/** A failover may undo a swap or refuse it, so it is then made again. Only a shutdown ends the attempts early. */
async function finish(router: Router, record: Doc, operation?: Operation): Promise<void> {
  const { config, clock } = router;
  for (let attempts = 1; ; attempts++) {
    try {
      await swap(router, record);
      return await config.commit(() => config.documents(RECORDS).delete(record.get("_id") as string));
    } catch (error) {
      const isElection =
        hasCategory(error, "notPrimary") || hasCode(error, "FailedToSatisfyReadPreference", "WriteConcernTimeout");
      if (attempts === MAX_SWAP_ATTEMPTS || !isElection) throw error;
      await attempt(
        () => operation?.checkInterrupt(),
        (reason) => {
          if (hasCode(reason, "InterruptedAtShutdown")) throw reason;
        },
      );
      await sleep(clock, SWAP_RETRY_MS);
    }
  }
}

async function swap(router: Router, record: Doc): Promise<void> {
  const { topology } = router;
  const shards = (record.get("shards") as string[]).map((name) => topology.shard(name));
  const copies = record.get("copies") as Doc[];
  const barrier = await DurabilityBarrier.start(shards);
  const swaps = await scatter(shards, (shard) => scatter(copies, (copy) => planSwap(shard, copy)));
  // All start in one turn, so that no read sees the new routing with the old collections.
  await scatter([...swaps.flat(), () => reroute(router, record)], (step) => step());
  await barrier.wait(SWAP_RETRY_MS);
}

async function planSwap(shard: Shard, copy: Doc): Promise<() => MaybePromise<unknown>> {
  const ns = copy.get("ns") as string;
  const temporary = copy.get("temporary") as string;
  if (await shard.send({ kind: "describeCollection", ns: temporary })) {
    return () => shard.send({ kind: "renameCollection", ns: temporary, to: ns, dropTarget: true, fromMigrate: true });
  }
  const present = await shard.send({ kind: "describeCollection", ns });
  return () =>
    present &&
    !valuesEqual(present.uuid, copy.get("uuid")) &&
    shard.send({ kind: "dropCollection", ns, fromMigrate: true });
}

function reroute({ config }: Router, record: Doc): MaybePromise<unknown> {
  const scope = record.get("_id") as string;
  const primary = record.get("primary") as string | undefined;
  if (primary !== undefined) return config.setPrimary(scope, primary);
  const routing = record.get("routing") as Doc | undefined;
  if (!routing) return config.table(scope) && config.removeCollection(scope);
  const listed = <T>(name: string): T[] => (routing.get(name) as Doc[]).map((each) => Object.fromEntries(each) as T);
  const collection = {
    ns: scope,
    uuid: (record.get("copies") as Doc[])[0].get("uuid") as Binary,
    key: routing.get("key") as Doc,
    unique: false,
    defaultCollation: routing.get("defaultCollation") as Doc | undefined,
    unsplittable: routing.get("unsplittable") === true,
    chunks: listed<ChunkSpec>("chunks"),
  };
  return config.putCollection(collection, () => replaceZoneRanges(config, scope, listed<ZoneRange>("zones")));
}
