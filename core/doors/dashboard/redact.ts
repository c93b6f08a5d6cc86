// Takes the values of documents out of a status: bounds, the commands of slow queries, and errors that quote them.
import type { ClusterStatus, KeySpan, ShardedCollectionStatus } from "../status/types.ts";

const HIDDEN = "(hidden)";
const NOTE = "Bounds and queries are hidden. They show at the full address that the dashboard gave when it started.";

function redactSpan<T extends KeySpan>(span: T): T {
  return { ...span, min: HIDDEN, max: HIDDEN };
}

function redactCollection(collection: ShardedCollectionStatus): ShardedCollectionStatus {
  const { chunks, zones, moving, orphaned } = collection;
  return {
    ...collection,
    chunks: chunks.map(redactSpan),
    zones: zones.map(redactSpan),
    moving: moving.map(redactSpan),
    orphaned: orphaned.map(redactSpan),
  };
}

export function redact(status: ClusterStatus): ClusterStatus {
  return {
    ...status,
    collections: status.collections.map(redactCollection),
    migrations: status.migrations.map((migration) => ({
      ...migration,
      range: HIDDEN,
      detail: migration.state === "failed" ? HIDDEN : migration.detail,
    })),
    slowQueries: status.slowQueries.map((query) => ({ ...query, command: HIDDEN })),
    gaps: [NOTE, ...status.gaps],
  };
}
