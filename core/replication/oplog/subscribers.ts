// The open change streams that a member knows of: how far each has read, and where its scope's latest events are.
// A write thus costs only the streams that watch it.
import { compareTimestamps } from "../../base/compare.ts";
import type { Timestamp } from "../../base/values.ts";
import { NO_OPTIME } from "./optime.ts";
import type { Scopes } from "./scopes.ts";

/** A topic keeps this many runs. A reader that is further behind scans the oplog. */
const MAX_RUNS = 4096;

export interface StreamPosition {
  /** No other open stream has this number. */
  readonly stream: number;
  /** A namespace, a database or `CLUSTER`. */
  readonly scope: string;
  readonly after: Timestamp;
}

export interface Subscriber {
  readonly id: number;
  readonly topic: Topic;
  /** The member had already dropped events up to here when the stream first came. */
  readonly lostUpTo: Timestamp;
  after: Timestamp;
  /** This much has been archived for the stream since its last read. */
  archivedBytes: number;
  /** An idle stream got an empty batch last, and has not asked for another. */
  isIdle: boolean;
}

/** A run is consecutive entries of the oplog that are all events of one scope. */
export interface EventRun {
  /** The run starts after this record. */
  readonly afterRecordId: number;
  readonly first: Timestamp;
  count: number;
  last: Timestamp;
}

/** A topic holds the streams of one scope. */
export class Topic {
  readonly subscribers = new Set<Subscriber>();
  /** The waiters are called when there may be a new event. */
  readonly waiters = new Set<() => void>();
  private runs: EventRun[] = [];
  /** A run that has been read grows no more, so that most reads start with a whole run. */
  private openRun: EventRun | undefined;

  /** The runs hold all of the scope's events that follow both `since` and the last entry of unknown scopes. */
  constructor(
    readonly scope: string,
    private since: Timestamp,
    private readonly member: Pick<Subscribers, "unindexedUpTo">,
  ) {}

  add(run: EventRun): void {
    const { openRun, runs } = this;
    if (openRun && openRun.afterRecordId + openRun.count === run.afterRecordId) {
      openRun.count += run.count;
      openRun.last = run.last;
    } else {
      this.openRun = { ...run };
      if (runs.push(this.openRun) > MAX_RUNS) this.since = runs.splice(0, MAX_RUNS / 2)[MAX_RUNS / 2 - 1].last;
    }
    this.wake();
  }

  mayHaveEventsAfter(time: Timestamp): boolean {
    return !this.reachesBackTo(time) || compareTimestamps(time, this.runs.at(-1)?.last ?? time) < 0;
  }

  /** Returns the runs that end after the time, or undefined if the runs do not reach back to it. */
  runsAfter(time: Timestamp): EventRun[] | undefined {
    if (!this.reachesBackTo(time)) return undefined;
    this.openRun = undefined;
    return this.runs.slice(this.runs.findLastIndex(({ last }) => compareTimestamps(last, time) <= 0) + 1);
  }

  wake(): void {
    if (this.waiters.size > 0) for (const wake of this.waiters) wake();
  }

  private reachesBackTo(time: Timestamp): boolean {
    return compareTimestamps(time, this.since) >= 0 && compareTimestamps(time, this.member.unindexedUpTo) >= 0;
  }
}

export class Subscribers {
  readonly topics = new Map<string, Topic>();
  /** The time of the last entry that came from another member. Such entries are in no run. */
  unindexedUpTo = NO_OPTIME.ts;
  private readonly byId = new Map<number, Subscriber>();

  get(id: number): Subscriber | undefined {
    return this.byId.get(id);
  }

  /** `newest` is the time of the oplog's last entry. */
  add(id: number, scope: string, lostUpTo: Timestamp, newest: Timestamp): Subscriber {
    const topic = this.topics.get(scope) ?? new Topic(scope, newest, this);
    const subscriber = { id, topic, lostUpTo, after: newest, archivedBytes: 0, isIdle: false };
    this.topics.set(scope, topic);
    this.byId.set(id, subscriber);
    topic.subscribers.add(subscriber);
    return subscriber;
  }

  remove(subscriber: Subscriber): void {
    const { id, topic } = subscriber;
    this.byId.delete(id);
    topic.subscribers.delete(subscriber);
    if (topic.subscribers.size > 0) return;
    this.topics.delete(topic.scope);
    topic.wake();
  }

  clear(): void {
    for (const subscriber of this.byId.values()) this.remove(subscriber);
  }

  /** Returns true if any stream may have yet to read an event up to the time. */
  mayNeedUpTo(time: Timestamp): boolean {
    for (const { after, topic } of this.byId.values()) {
      if (compareTimestamps(after, time) < 0 && topic.mayHaveEventsAfter(after)) return true;
    }
    return false;
  }

  areWatching(scopes: Scopes): boolean {
    return scopes.some((scope) => this.topics.has(scope));
  }

  /** Returns the streams that have yet to read an event of these scopes and this time. */
  needing(scopes: Scopes, time: Timestamp): Subscriber[] {
    const watching = scopes.flatMap((scope) => [...(this.topics.get(scope)?.subscribers ?? [])]);
    return watching.filter(({ after }) => compareTimestamps(after, time) < 0);
  }
}
