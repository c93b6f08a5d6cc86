// Reads one change stream's entries from a member's oplog and its archive.
import { type Batch, joinDocuments } from "../../base/batch.ts";
import { compareTimestamps } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import type { Timestamp } from "../../base/values.ts";
import { databasesBefore } from "./entry.ts";
import type { Oplog } from "./oplog.ts";
import { type OpTime, readOpTime } from "./optime.ts";
import { ScopeReader, scopesOfCollection } from "./scopes.ts";
import type { EventRun, Subscriber, Topic } from "./subscribers.ts";

const BATCH_BYTES = 2 ** 20;
const BATCH_ENTRIES = 2048;

export interface EventBatch {
  readonly entries: Batch;
  /** The scope has no other entry up to here, and will have none. The next request goes on from it. */
  readonly upTo: Timestamp;
  /** Another request gets further at once, after a commit by a majority, or after a new event. */
  readonly awaits: "nothing" | "commit" | "event";
}

/** Returns whether events of the topic may yet follow the commit point, or be taken back. */
export function isUnsettled(oplog: Oplog, topic: Topic, committed: OpTime): boolean {
  // Until an entry of its own term is committed, a primary may lack entries that a later one will have.
  return committed.term !== oplog.last.term || topic.mayHaveEventsAfter(committed.ts);
}

/** Returns about a megabyte of the subscriber's next entries. `now` is a time that no later entry will have. */
export function readEvents(oplog: Oplog, subscriber: Subscriber, committed: OpTime, now: Timestamp): EventBatch {
  const { after, topic, lostUpTo } = subscriber;
  if (compareTimestamps(after, lostUpTo) < 0) lost("the oplog no longer reaches back to it");
  const isHeldBack = isUnsettled(oplog, topic, committed);
  const { candidates, hasMore } = candidatesAfter(oplog, subscriber);
  const wanted = between(candidates, after, committed.ts);
  const scopeReader = new ScopeReader();
  const entries = joinDocuments(wanted.filter((entry) => scopeReader.of(entry).includes(topic.scope)));
  const last = candidates.at(-1);
  if (hasMore && last && last === wanted.at(-1)) return { entries, upTo: readOpTime(last).ts, awaits: "nothing" };
  return isHeldBack ? { entries, upTo: committed.ts, awaits: "commit" } : { entries, upTo: now, awaits: "event" };
}

function lost(reason: string): never {
  return fail("ChangeStreamHistoryLost", reason);
}

/** Returns entries in order, among which are all of the subscriber's next events. */
function candidatesAfter(oplog: Oplog, { after, topic }: Subscriber): { candidates: Buffer[]; hasMore: boolean } {
  const archived = oplog.archive.pageAfter(after);
  if (archived.length > 0) return { candidates: archived, hasMore: true };
  const runs = topic.runsAfter(after);
  if (runs) return readRuns(oplog, runs, after);
  const from = oplog.recordIdUpTo(after);
  const candidates = oplog.entriesAfter(from, BATCH_ENTRIES);
  if (from === 0 && !oplog.isTrimmed && candidates.length > 0) checkBeginning(candidates[0], topic.scope);
  return { candidates, hasMore: true };
}

function checkBeginning(first: Buffer, scope: string): void {
  const isTouched = (db: string): boolean =>
    scope.startsWith(`${db}.`) || scopesOfCollection(`${db}.$cmd`).includes(scope);
  if (databasesBefore(first).some(isTouched)) {
    lost("the oplog began later. A shard of one member starts it when the first change stream is opened");
  }
}

function readRuns(oplog: Oplog, runs: EventRun[], after: Timestamp): { candidates: Buffer[]; hasMore: boolean } {
  const candidates: Buffer[] = [];
  let bytes = 0;
  for (const run of runs) {
    const from = compareTimestamps(after, run.first) < 0 ? run.afterRecordId : oplog.recordIdUpTo(after);
    const count = run.afterRecordId + run.count - Math.max(from, oplog.trimmedUpTo);
    if (count <= 0) continue;
    const entries = oplog.entriesAfter(from, Math.min(count, BATCH_ENTRIES));
    for (const entry of entries) bytes += entry.length;
    candidates.push(...entries);
    const isFull = bytes >= BATCH_BYTES || candidates.length >= BATCH_ENTRIES;
    if (isFull || entries.length < count) return { candidates, hasMore: true };
  }
  return { candidates, hasMore: false };
}

/** Returns the entries after one time and up to another. */
function between(entries: Buffer[], after: Timestamp, upTo: Timestamp): Buffer[] {
  const start = entries.findIndex((entry) => compareTimestamps(readOpTime(entry).ts, after) > 0);
  const end = entries.findLastIndex((entry) => compareTimestamps(readOpTime(entry).ts, upTo) <= 0) + 1;
  return start < 0 ? [] : entries.slice(start, end);
}
