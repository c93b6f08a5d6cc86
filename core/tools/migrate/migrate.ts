import { existsSync, realpathSync } from "node:fs";
import { valuesEqual } from "../../base/compare.ts";
import { doc } from "../../base/values.ts";
import {
  type CollectionEntry,
  fullName,
  listCollections,
  listShards,
  parseSelection,
  type ShardEntry,
} from "../transfer/catalog.ts";
import { type Endpoint, isNewDirectory, openEndpoint, withEndpoint } from "../transfer/endpoint.ts";
import { messageOf, type Reporter } from "../transfer/reporter.ts";
import { pairShards, readSharding } from "../transfer/sharding.ts";
import { CHECKPOINTS, clearCheckpoints, readCheckpoint } from "./checkpoints.ts";
import { type Migrated, migrateCollection, type Plan, type Route } from "./copy.ts";

export interface MigrateOptions {
  /** Databases and collections to copy. The default is all. */
  readonly only?: readonly string[];
  readonly drop?: boolean;
  readonly resume?: boolean;
  readonly shards?: number;
}

async function selectEntries(source: Endpoint, only: readonly string[]): Promise<CollectionEntry[]> {
  const entries = new Map<string, CollectionEntry>();
  for (const text of only) {
    const found = (await listCollections(source, parseSelection(text))).filter(({ db }) => db !== CHECKPOINTS.db);
    if (found.length === 0)
      throw new Error(`The source has no collection${text === "*" ? "" : ` that matches ${text}`}`);
    for (const entry of found) entries.set(fullName(entry), entry);
  }
  return [...entries.values()];
}

/** Looks at everything before anything is written, so that a refusal leaves the target as it was. */
async function makePlans(route: Route, entries: readonly CollectionEntry[], options: MigrateOptions): Promise<Plan[]> {
  const plans: Plan[] = [];
  const taken: string[] = [];
  let canResume = false;
  for (const entry of entries) {
    const [existing] = await listCollections(route.target, entry);
    if (entry.uuid !== undefined && valuesEqual(existing?.uuid, entry.uuid)) {
      throw new Error(`${fullName(entry)} has the same UUID on both sides, so they may be one and the same database`);
    }
    const saved = await readCheckpoint(route.target, entry);
    const checkpoint = options.resume ? saved : undefined;
    canResume ||= saved !== undefined && !options.resume;
    if (existing && !checkpoint && !options.drop) taken.push(fullName(entry));
    plans.push({
      entry,
      checkpoint,
      replaces: existing !== undefined,
      sharding: await readSharding(route.source, entry),
    });
  }
  if (taken.length === 0) return plans;
  const remedy = canResume ? "--resume to go on with the unfinished migration" : "--only to copy others";
  throw new Error(`The target already has ${taken.join(", ")}. Pass ${remedy}, or --drop to replace what is there`);
}

async function copyZones(
  { target, counterparts, reporter }: Route,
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

async function migrateAll(route: Route, plans: readonly Plan[]): Promise<Migrated[]> {
  const results: Migrated[] = [];
  for (const plan of plans) {
    const namespace = fullName(plan.entry);
    if (plan.sharding && route.counterparts.size === 0) {
      route.reporter.note(`The target is not a sharded cluster, so ${namespace} is copied without its shard key.`);
    }
    try {
      results.push(await migrateCollection(route, plan));
    } catch (error) {
      // If either side is gone, the remaining collections would only fail one after another.
      await Promise.all([route.source, route.target].map((side) => side.run("admin", doc({ ping: 1 })))).catch(() => {
        throw new Error(`The migration stopped at ${namespace}: ${messageOf(error)}. Go on with --resume`);
      });
      route.reporter.problem(`${namespace} is not complete: ${messageOf(error)}`);
    }
  }
  const entries = plans.map(({ entry }) => entry);
  if (results.length === plans.length) await clearCheckpoints(route.target, entries);
  else route.reporter.note("Once the cause is mended, --resume goes on from here.");
  return results;
}

/** Copies and verifies collections. Gives those that are complete; the others go to the reporter as problems. */
export async function migrate(
  from: string,
  to: string,
  options: MigrateOptions,
  reporter: Reporter,
): Promise<Migrated[]> {
  const [fromPlace, toPlace] = [from, to].map((location) => (existsSync(location) ? realpathSync(location) : location));
  if (fromPlace === toPlace) throw new Error("The source and the target are the same");
  return withEndpoint(openEndpoint(from), async (source) => {
    const entries = await selectEntries(source, options.only ?? ["*"]);
    const fromShards = await listShards(source);
    const shards = options.shards ?? (isNewDirectory(to) && fromShards.length > 1 ? fromShards.length : undefined);
    return withEndpoint(openEndpoint(to, { create: true, shards }), async (target) => {
      const toShards = await listShards(target);
      const counterparts = toShards.length ? pairShards(fromShards, toShards) : new Map<string, string>();
      const route: Route = { source, target, counterparts, reporter };
      const plans = await makePlans(route, entries, options);
      const zones = options.only
        ? plans.flatMap(({ sharding }) => sharding?.zones.map(({ owner }) => owner) ?? [])
        : fromShards.flatMap((shard) => shard.zones);
      if (counterparts.size) await copyZones(route, fromShards, toShards, new Set(zones));
      return migrateAll(route, plans);
    });
  });
}
