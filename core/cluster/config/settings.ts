// What steers migrations and the balancer: `config.settings`, a collection's own entry, and server parameters.
import { type Doc, isDoc, isNumeric, isTruthy, toNumber, type Value } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { ConfigStore } from "./config-store.ts";
import type { RoutingTable } from "./routing-table.ts";
import { MAX_CHUNK_SIZE_MB } from "./settings-validator.ts";

export const MEGABYTE = 2 ** 20;
export const DEFAULT_CHUNK_SIZE_MB = 128;
const MINUTE_MS = 60_000;
const MINUTES_IN_DAY = 24 * 60;

export function numberIn(value: Value | undefined): number | undefined {
  return isNumeric(value) ? toNumber(value) : undefined;
}

export async function numberParameter(shard: Shard, name: string): Promise<number> {
  return numberIn((await shard.send({ kind: "getParameters" })).get(name)) as number;
}

/** As in MongoDB, a cluster-wide size that is out of range does not count. */
export function chunkSizeOf(config: ConfigStore, table: RoutingTable): number {
  const own = numberIn(table.entry.get("maxChunkSizeBytes"));
  if (own !== undefined && own > 0) return own;
  const megabytes = numberIn(config.documents("settings").get("chunksize")?.get("value")) ?? 0;
  return Math.floor(megabytes >= 1 && megabytes <= MAX_CHUNK_SIZE_MB ? megabytes : DEFAULT_CHUNK_SIZE_MB) * MEGABYTE;
}

export function balancerSettings(config: ConfigStore): Doc {
  return config.documents("settings").get("balancer") ?? new Map([["_id", "balancer"]]);
}

export function isBalancerOn(settings: Doc): boolean {
  return !isTruthy(settings.get("stopped")) && settings.get("mode") !== "off";
}

export function allowsMigrations({ entry }: RoutingTable): boolean {
  return entry.get("permitMigrations") !== false;
}

/** Returns the time until the balancer's `activeWindow` opens in local time, or 0 if it is open or there is none. */
export function msUntilWindow(settings: Doc, nowMs: number): number {
  const window = settings.get("activeWindow");
  if (!isDoc(window)) return 0;
  const start = minuteOfDay(window.get("start"));
  const stop = minuteOfDay(window.get("stop"));
  if (start === undefined || stop === undefined) return 0;
  const now = new Date(nowMs);
  const minute = now.getHours() * 60 + now.getMinutes();
  const since = (from: number, to: number): number => (to - from + MINUTES_IN_DAY) % MINUTES_IN_DAY;
  return since(start, minute) <= since(start, stop) ? 0 : since(minute, start) * MINUTE_MS - (nowMs % MINUTE_MS);
}

function minuteOfDay(time: Value | undefined): number | undefined {
  const parts = typeof time === "string" ? /^([01]?\d|2[0-4]):([0-5]?\d)$/.exec(time) : null;
  return parts ? (Number(parts[1]) * 60 + Number(parts[2])) % MINUTES_IN_DAY : undefined;
}
