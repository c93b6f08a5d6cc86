// A primary deletes orphans once its own older reads have ended. It does not know of those on secondaries.
import { decode } from "../../base/decode.ts";
import { DatabaseError } from "../../base/errors.ts";
import type { Member } from "../../shard/member.ts";
import type { OwnedRanges } from "../../shard/ranges/ownership.ts";
import { RANGE_DELETIONS_NS, readTask } from "../../shard/ranges/range-tasks.ts";
import type { Query } from "../../shard/read/query.ts";
import type { OplogEntry } from "../oplog/entry.ts";

const MESSAGE = "Read has been terminated due to orphan range cleanup";

/** Marks older reads before a secondary deletes orphans or, for an empty range, the range deletion's record. */
export function noteCleanup(
  member: Member,
  { ns, fromMigrate }: OplogEntry,
  deleted: readonly { bytes: Buffer }[],
): void {
  if (ns === RANGE_DELETIONS_NS) {
    for (const task of deleted.map(({ bytes }) => readTask(decode(bytes)))) {
      if (!task.pending) markOlderReads(member, task.ns, (owned) => owned.hasBound(task.min));
    }
  } else if (fromMigrate) {
    markOlderReads(member, ns, (owned) =>
      deleted.some(({ bytes }) => owned.has(owned.key.keyOf(decode(bytes, 0, owned.key.topLevelFields)))),
    );
  }
}

/** Marks the reads that began while the shard owned the range. */
function markOlderReads(member: Member, ns: string, hasRange: (owned: OwnedRanges) => boolean): void {
  for (const query of [...(member.reads.on(ns) as Query[]), ...member.cursors.queries()]) {
    if (query.ns !== ns || query.beforeResuming) continue;
    const { owned } = query.context;
    // A routed read that has no ownership began before the collection was sharded.
    const isOlder = owned ? owned.isOutdated && hasRange(owned) : query.request.routingVersion !== undefined;
    if (isOlder) query.beforeResuming = () => terminate(member, query);
  }
}

/** As in MongoDB, the parameter counts as it is when the read goes on, and a read that never does is not counted. */
function terminate({ dataset, settings, activity, logger }: Member, query: Query): void {
  const { terminateSecondaryReadsOnOrphanCleanup, orphanCleanupDelaySecs } = settings;
  // A drop also removes its collection's clean-ups, and has an error of its own.
  const isDropped = dataset.find(query.ns)?.runtime !== query.collection?.runtime;
  if (!terminateSecondaryReadsOnOrphanCleanup || isDropped) return;
  const reason = new DatabaseError("QueryPlanKilled", MESSAGE);
  query.kill(reason);
  activity.counters.killedDueToRangeDeletion++;
  logger.info("SHARDING", 10016300, MESSAGE, { type: "command", ns: query.ns, orphanCleanupDelaySecs });
  throw reason;
}
