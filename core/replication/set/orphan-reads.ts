// A primary deletes orphans once its own older reads have ended. It does not know of those on secondaries.
import { decode } from "../../base/decode.ts";
import { DatabaseError } from "../../base/errors.ts";
import type { Query } from "../../shard/read/query.ts";
import type { LoggedMember } from "../logged-member.ts";

const MESSAGE = "Read has been terminated due to orphan range cleanup";

/** Ends the reads that would miss one of the orphans, because the shard owned it when they began. */
export function terminateOlderReads(member: LoggedMember, ns: string, orphans: readonly { bytes: Buffer }[]): void {
  if (!member.settings.terminateSecondaryReadsOnOrphanCleanup) return;
  for (const query of member.reads.on(ns) as Query[]) {
    if (query.context.dataset !== member.dataset || !wouldMiss(query, orphans)) continue;
    query.kill(new DatabaseError("QueryPlanKilled", MESSAGE));
    member.activity.counters.killedDueToRangeDeletion++;
    const { orphanCleanupDelaySecs } = member.settings;
    member.logger.info("SHARDING", 10016300, MESSAGE, { namespace: ns, orphanCleanupDelaySecs });
  }
}

function wouldMiss({ context: { owned }, request }: Query, orphans: readonly { bytes: Buffer }[]): boolean {
  // A routed read that has no ownership began before the collection was sharded.
  if (!owned) return request.routingVersion !== undefined;
  const { key } = owned;
  return owned.isOutdated && orphans.some(({ bytes }) => owned.has(key.keyOf(decode(bytes, 0, key.topLevelFields))));
}
