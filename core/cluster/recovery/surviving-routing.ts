// What is still known of where collections belong, after damage to the config store.
import { type Binary, type Doc, MAX_KEY, MIN_KEY } from "../../base/values.ts";
import { extremeBound, shardKeyOf } from "../config/routing-table.ts";
import type { SalvagedMember } from "./salvaged-member.ts";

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

  /** Whether a document of `config.collections` or `config.chunks` is still of use. */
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
