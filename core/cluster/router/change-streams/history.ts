// What the cluster writes down for change streams beside its writes, and what it knows to be missing from the oplogs.
import { decodeBatch } from "../../../base/batch.ts";
import { fail } from "../../../base/errors.ts";
import type { MaybePromise } from "../../../base/pace.ts";
import { type Binary, type Doc, doc, type Timestamp } from "../../../base/values.ts";
import { parsePipeline } from "../../../query/pipeline/parse.ts";
import { OPLOG_NS } from "../../../replication/oplog/oplog.ts";
import type { Shard } from "../../../replication/shard.ts";
import { databaseOf } from "../../config/namespace.ts";
import type { Router } from "../router.ts";
import { ANY_SIZE } from "../shard-cursor.ts";
import type { SHARDING_EVENTS, WatchScope } from "./events.ts";
import { type StreamTime, timeOf } from "./token.ts";

/** This holds the time of the last event for each removed shard and namespace. The namespace "" stands for all. */
const GAPS = "config.changeStreamGaps";

export function historyLost(reason: string): never {
  const labels = ["NonResumableChangeStreamError"];
  return fail("ChangeStreamHistoryLost", `The change stream cannot go on from this point: ${reason}`, { labels });
}

/** Syncs a lone member, so that no power loss takes back an event that was seen. A set's majority has synced. */
export function syncEvents({ topology }: Router, shard: Shard): MaybePromise<void> {
  return topology.membersOf(shard.name).length === 1 ? shard.send({ kind: "sync" }) : undefined;
}

/** Logs a change to a collection's sharding, which no shard's own catalog shows. */
export function announceSharding(
  shard: Shard,
  type: (typeof SHARDING_EVENTS)[number],
  { ns, uuid }: { readonly ns: string; readonly uuid: Binary },
  description: Doc,
): MaybePromise<void> {
  const o2 = new Map([[type, ns], ...description]);
  return shard.send({ kind: "appendOplog", entry: doc({ op: "n", ns, ui: uuid, o: { msg: { [type]: ns } }, o2 }) });
}

export function announceDroppedDatabase(shard: Shard, db: string): MaybePromise<void> {
  return shard.send({ kind: "appendOplog", entry: doc({ op: "c", ns: `${db}.$cmd`, o: { dropDatabase: 1 } }) });
}

/** Notes which events will go with a shard's oplog. It comes before the shard's removal, which syncs it. */
export async function recordGaps({ topology }: Router, shard: Shard): Promise<void> {
  const local = await shard.send({ kind: "listCollections", db: "local" });
  if (!local.some(({ ns }) => ns === OPLOG_NS)) return;
  const read = async (...pipeline: Doc[]): Promise<Doc[]> =>
    decodeBatch(
      (await shard.send({ kind: "aggregate", ns: OPLOG_NS, pipeline: parsePipeline(pipeline), batchSize: ANY_SIZE }))
        .batch,
    );
  const name = { $literal: shard.name };
  const lasts = await read(
    doc({ $match: { fromMigrate: { $ne: true }, ns: { $ne: "" } } }),
    doc({ $group: { _id: { shard: name, ns: "$ns" }, upTo: { $max: "$ts" } } }),
  );
  const trimmed = doc({ _id: { shard: shard.name, ns: "" }, upTo: await shard.send({ kind: "eventsTrimmedUpTo" }) });
  const gaps = topology.configShard.documents(GAPS);
  for (const gap of [...lasts, trimmed]) {
    const known = gaps.get(gap.get("_id") as Doc);
    if (!known || endOf(known) < endOf(gap)) gaps.put(gap);
  }
}

/** Fails if a removed shard had events of the scope that had not been read. */
export function checkGaps({ topology }: Router, scope: WatchScope, readUpTo: (shard: string) => StreamTime): void {
  for (const gap of topology.configShard.documents(GAPS).all()) {
    const id = gap.get("_id") as Doc;
    const ns = id.get("ns") as string;
    const matters = ns === "" || (ns.endsWith(".$cmd") ? scope.touches(databaseOf(ns)) : scope.hasCollection(ns));
    const shard = id.get("shard") as string;
    if (matters && endOf(gap) > readUpTo(shard)) historyLost(`${shard} had later events, and has been removed`);
  }
}

function endOf(gap: Doc): StreamTime {
  return timeOf(gap.get("upTo") as Timestamp);
}
