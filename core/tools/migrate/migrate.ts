// A whole migration: chooses the collections, checks that the target can take them, and copies each.
import { valuesEqual } from "../../base/compare.ts";
import { messageOf } from "../../base/errors.ts";
import type { Reporter } from "../../base/log.ts";
import { doc, isDoc, type Value } from "../../base/values.ts";
import { type Endpoint, ifAllowed, isReachable, withEndpoint } from "../../doors/endpoint.ts";
import {
  backingUuid,
  countOwners,
  findCollection,
  fullName,
  type ListedCollection,
  listCollectionsAt,
  listShards,
  parseSelection,
  type ShardEntry,
  viewsLast,
} from "../transfer/catalog.ts";
import { Load } from "../transfer/load.ts";
import { isAddress, isNewDirectory, openEndpoint } from "../transfer/locations.ts";
import { isInsideDirectory } from "../transfer/places.ts";
import { pairShards, readSharding } from "../transfer/sharding.ts";
import { CollectionCopy, type CopyRoute, type Migrated, type MigrationPlan } from "./copy.ts";

export interface MigrateOptions {
  /** Databases and collections to copy. The default is all. */
  readonly only?: readonly string[];
  readonly drop?: boolean;
  readonly resume?: boolean;
  readonly shards?: number;
}

async function selectEntries(source: Endpoint, only: readonly string[]): Promise<ListedCollection[]> {
  const entries = new Map<string, ListedCollection>();
  for (const text of only) {
    const found = await listCollectionsAt(source, parseSelection(text));
    if (found.length === 0)
      throw new Error(`The source has no collection${text === "*" ? "" : ` that matches ${text}`}`);
    for (const entry of found) entries.set(fullName(entry), entry);
  }
  return viewsLast([...entries.values()], (entry) => entry.options);
}

/** Looks at everything before anything is written, so that a refusal leaves the target as it was. */
async function makePlans(
  route: CopyRoute,
  entries: readonly ListedCollection[],
  options: MigrateOptions,
): Promise<MigrationPlan[]> {
  const { source, target } = route;
  const plans: MigrationPlan[] = [];
  const taken: string[] = [];
  let canResume = false;
  for (const entry of entries) {
    const earlier = await Load.find(target, entry);
    const isOfThisSource = earlier !== undefined && valuesEqual(earlier.record.source, entry.uuid ?? null);
    const resumes = options.resume === true && isOfThisSource;
    canResume ||= isOfThisSource && !options.resume;
    if (!resumes && !options.drop && (await findCollection(target, entry))) taken.push(fullName(entry));
    plans.push({
      entry,
      resumes,
      drops: options.drop === true,
      sharding: await ifAllowed(readSharding(source, entry)),
    });
  }
  if (taken.length === 0) return plans;
  const remedy = canResume ? "--resume to go on with the unfinished migration" : "--only to copy others";
  throw new Error(`The target already has ${taken.join(", ")}. Pass ${remedy}, or --drop to replace what is there`);
}

/** Notes a shard key that cannot be copied. A sharded collection is not replaced by a copy that lacks its key. */
async function checkSharding(
  route: CopyRoute,
  { entry, sharding }: MigrationPlan,
  isLayoutHidden: boolean,
): Promise<void> {
  const { source, target, counterparts, reporter } = route;
  const namespace = fullName(entry);
  const isSharded = sharding !== undefined || (isLayoutHidden && (await countOwners(source, entry)) > 0);
  if (!isSharded || counterparts.size > 0) return;
  const cause = isLayoutHidden ? "A user without the role clusterManager" : "A target that is not a sharded cluster";
  const existing = await findCollection(target, entry);
  if (existing && (await countOwners(target, existing)) > 0) {
    throw new Error(`${cause} cannot copy the shard key of ${namespace}, so the sharded one is not replaced`);
  }
  reporter.note(`${cause} gets ${namespace} without its shard key.`);
}

async function copyZones(
  { target, counterparts, reporter }: CopyRoute,
  from: readonly ShardEntry[],
  to: readonly ShardEntry[],
  zones: ReadonlySet<string>,
): Promise<void> {
  for (const zone of zones) {
    const wanted = new Set(
      from.filter((shard) => shard.zones.includes(zone)).map(({ name }) => counterparts.get(name)),
    );
    const present = to.filter((shard) => shard.zones.includes(zone)).map(({ name }) => name);
    // Adding shards to a zone that is in use would move other collections' data.
    if (present.length === 0) {
      for (const shard of wanted) await target.run("admin", doc({ addShardToZone: shard, zone }));
    } else if (present.length !== wanted.size || present.some((name) => !wanted.has(name))) {
      reporter.note(`The target already has the zone ${zone}, which keeps its shards: ${present.join(", ")}.`);
    }
  }
}

async function migrateAll(route: CopyRoute, plans: readonly MigrationPlan[]): Promise<Migrated[]> {
  const results: Migrated[] = [];
  const loads: Load[] = [];
  for (const plan of plans) {
    const namespace = fullName(plan.entry);
    let copy: CollectionCopy | undefined;
    try {
      copy = await CollectionCopy.begin(route, plan);
      results.push(await copy.run());
      loads.push(copy.load);
    } catch (error) {
      // If either side is gone, the remaining collections would only fail one after another.
      if ((await Promise.all([route.source, route.target].map(isReachable))).includes(false)) {
        throw new Error(`The migration stopped at ${namespace}: ${messageOf(error)}. Go on with --resume`);
      }
      const outcome = copy?.load.outcome ?? "was not copied";
      route.reporter.problem(`${namespace} ${outcome}: ${messageOf(error)}`);
    }
  }
  if (results.length === plans.length) for (const load of loads) await load.forget();
  else route.reporter.note("Once the cause is mended, add --resume to go on from here.");
  return results;
}

/** Copies and verifies collections, and returns those that are complete. The others go to the reporter as problems. */
export async function migrate(
  from: string,
  to: string,
  options: MigrateOptions,
  reporter: Reporter,
): Promise<Migrated[]> {
  refuseSamePlace(from, to);
  return withEndpoint(openEndpoint(from), async (source) => {
    const entries = await selectEntries(source, options.only ?? ["*"]);
    const sourceShards = await ifAllowed(listShards(source));
    const fromShards = sourceShards ?? [];
    const shards = options.shards ?? (isNewDirectory(to) && fromShards.length > 1 ? fromShards.length : undefined);
    return withEndpoint(openEndpoint(to, { writes: true, shards }), async (target) => {
      if (isAddress(from) && isAddress(to)) await refuseSameServer(source, target, entries);
      const toShards = await ifAllowed(listShards(target));
      const counterparts = toShards?.length ? pairShards(fromShards, toShards) : new Map<string, string>();
      const route: CopyRoute = { source, target, counterparts, reporter };
      const plans = await makePlans(route, entries, options);
      for (const plan of plans) await checkSharding(route, plan, !sourceShards || !toShards);
      const zones = options.only
        ? plans.flatMap(({ sharding }) => sharding?.zones.map(({ owner }) => owner) ?? [])
        : fromShards.flatMap((shard) => shard.zones);
      if (toShards && counterparts.size) await copyZones(route, fromShards, toShards, new Set(zones));
      return migrateAll(route, plans);
    });
  });
}

const SAME = "The source and the target are the same";

/** Throws if both locations are one place. Call it before either is opened, as opening a target writes to it. */
function refuseSamePlace(from: string, to: string): void {
  if (from === to) throw new Error(SAME);
  if (!isAddress(from) && !isAddress(to) && isInsideDirectory(to, from))
    throw new Error(`${SAME}, or the target is within it`);
}

async function processOf(endpoint: Endpoint): Promise<Value | undefined> {
  const version = (await endpoint.run("admin", doc({ hello: 1 }))).get("topologyVersion");
  return isDoc(version) ? version.get("processId") : undefined;
}

function isSame(left: Value | undefined, right: Value | undefined): boolean {
  return left !== undefined && valuesEqual(left, right);
}

/**
 * Two members of a set, or two routers of a cluster, are different processes, but their UUIDs give them away. This is
 * for two addresses: a directory that a server has open cannot be opened here, and a backup has its original's UUIDs.
 */
async function refuseSameServer(
  source: Endpoint,
  target: Endpoint,
  entries: readonly ListedCollection[],
): Promise<void> {
  const uuidAt = async (side: Endpoint, entry: ListedCollection): Promise<Value | undefined> =>
    entry.uuid ?? backingUuid(side, entry);
  for (const entry of entries) {
    const twin = await findCollection(target, entry);
    if (twin && isSame(await uuidAt(source, entry), await uuidAt(target, twin))) {
      throw new Error(`${fullName(entry)} has the same UUID on both sides, so they may be one and the same database`);
    }
  }
  if (isSame(await processOf(source), await processOf(target))) throw new Error(`${SAME} server`);
}
