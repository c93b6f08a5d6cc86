// Which member serves a read, when, and from which state of its data.

import { compareTimestamps } from "../../base/compare.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { andThen, finishing, type MaybePromise } from "../../base/pace.ts";
import { type Doc, isDoc, isNumeric, Timestamp, toNumber } from "../../base/values.ts";
import type { Envelope } from "../../shard/messages.ts";
import { OPLOG_NS } from "../oplog/oplog.ts";
import { compareOpTimes, NO_OPTIME, type OpTime } from "../oplog/optime.ts";
import { isReplicated } from "../oplog/recorder.ts";
import type { Group, WaitOptions } from "./group.ts";
import { SharedSnapshot } from "./majority-snapshots.ts";
import type { Replica } from "./replica.ts";
import type { Replicator } from "./replicator.ts";

/** A request waits for a member as long as mongos does. */
const SELECTION_TIMEOUT_MS = 15_000;

export interface Reading {
  readonly replica: Replica;
  /** A majority read gets a snapshot, which the caller releases. */
  readonly snapshot?: SharedSnapshot;
  /** A majority read that must see later writes has no snapshot. Each of its batches goes through `onceCommitted`. */
  readonly awaitsCommit?: boolean;
}

export function selectionWait({ home: { name } }: Group, request: Partial<Envelope>): WaitOptions {
  const { operationId, maxTimeMs, readPreference } = request;
  const error = (): DatabaseError => {
    const wanted = readPreference ? formatValue(readPreference) : '{ mode: "primary" }';
    return new DatabaseError(
      "FailedToSatisfyReadPreference",
      `Could not find host matching read preference ${wanted} for set ${name}`,
    );
  };
  return { operationId, maxTimeMs, timeout: { ms: SELECTION_TIMEOUT_MS, error } };
}

export class Reads {
  /** A member that has not reached a collection's optime here may lack documents that the shard owns. */
  readonly ownedSince = new Map<string, OpTime>();
  private turn = 0;

  constructor(
    private readonly group: Group,
    private readonly replicator: Replicator,
  ) {}

  /** Returns the primary if it can serve the read at once, from its present data. Other reads need `prepare`. */
  primaryFor({ member, readPreference, readConcern }: Partial<Envelope>): Replica | undefined {
    if (member !== undefined || (readPreference && readPreference.get("mode") !== "primary")) return undefined;
    const level = readConcern?.get("level");
    return level === "majority" || level === "linearizable" ? undefined : this.group.primary;
  }

  prepare(request: Partial<Envelope>): MaybePromise<Reading> {
    const { group } = this;
    const { ns = "", readConcern } = request;
    this.replicator.round();
    const isFarEnough = this.lowerBoundOf(request);
    // Of `local`, only the oplog is replicated.
    const level = isReplicated(ns) || ns === OPLOG_NS ? readConcern?.get("level") : undefined;
    const awaitsCommit = level === "majority" && "tailable" in request;
    const chosen = group.until(() => this.choose(request, isFarEnough), selectionWait(group, request));
    return andThen(chosen, (replica) => {
      if (level === "linearizable" && !replica.isPrimary) {
        fail("NotWritablePrimary", "cannot satisfy linearizable read concern on non-primary node");
      }
      const caughtUp = group.until(() => isFarEnough(readable(replica).last) || undefined, request);
      return andThen(caughtUp, () =>
        level === "majority" && !awaitsCommit
          ? this.committed(replica, request, isFarEnough)
          : { replica, awaitsCommit },
      );
    });
  }

  /** Gives the result once a majority has synced all that the member had when the read ended. */
  onceCommitted<T>(replica: Replica, wait: WaitOptions, reading: MaybePromise<T>): MaybePromise<T> {
    return andThen(reading, (result) => {
      const { last } = replica;
      const checkUnchanged = changeCheck(replica);
      const look = (): true | undefined => {
        checkUnchanged();
        return compareOpTimes(last, replica.committed) <= 0 || undefined;
      };
      this.replicator.round(true);
      return andThen(this.group.until(look, { ...wait, needsSync: true }), () => result);
    });
  }

  /** A read must see what its session has seen, and all that the shard owns. */
  private lowerBoundOf({ ns = "", routingVersion, readConcern }: Partial<Envelope>): (opTime: OpTime) => boolean {
    const owned = (routingVersion === undefined ? undefined : this.ownedSince.get(ns)) ?? NO_OPTIME;
    const after = readConcern?.get("afterClusterTime");
    // The cluster's time also moves with other shards' writes, which this one will never have.
    const furthest = this.group.primary ?? this.group.freshest();
    const newest = furthest?.last.ts ?? NO_OPTIME.ts;
    const seen = !(after instanceof Timestamp) ? NO_OPTIME.ts : compareTimestamps(after, newest) < 0 ? after : newest;
    const needed = furthest && seen === after ? furthest.oplog.lastUpTo(seen).ts : seen;
    return (opTime) => compareOpTimes(opTime, owned) >= 0 && compareTimestamps(opTime.ts, needed) >= 0;
  }

  private choose(request: Partial<Envelope>, isFarEnough: (opTime: OpTime) => boolean): Replica | undefined {
    const { group } = this;
    const { member, readPreference } = request;
    const mode = readPreference?.get("mode");
    if (member !== undefined) {
      const replica = readable(group.require(member));
      if (mode === "primary" && !replica.isPrimary)
        fail("NotPrimaryNoSecondaryOk", "not primary and secondaryOk=false");
      return replica;
    }
    const { primary } = group;
    if (!readPreference || mode === "primary" || (mode === "primaryPreferred" && primary)) return primary;
    const serves = (each: Replica): boolean =>
      each === primary ? mode === "nearest" : each.state === "SECONDARY" && !each.config.hidden;
    const eligible = withTags(
      group.replicas.filter((each) => serves(each) && this.isFresh(each, readPreference)),
      readPreference,
    );
    const ready = eligible.filter(({ last }) => isFarEnough(last));
    if (mode === "secondaryPreferred" && ready.length === 0 && primary) return primary;
    // All are equally near, so they take turns.
    const choices = ready.length > 0 ? ready : eligible;
    return choices[this.turn++ % choices.length];
  }

  private isFresh({ last }: Replica, preference: Doc): boolean {
    const limit = preference.get("maxStalenessSeconds");
    const newest = this.group.freshest()?.last ?? last;
    return !isNumeric(limit) || toNumber(limit) <= 0 || newest.ts.t - last.ts.t <= toNumber(limit);
  }

  private committed(
    replica: Replica,
    request: Partial<Envelope>,
    isFarEnough: (opTime: OpTime) => boolean,
  ): MaybePromise<Reading> {
    const { group, replicator } = this;
    const checkUnchanged = changeCheck(replica);
    const present = new SharedSnapshot(replica.member.dataset.snapshot(), replica.last);
    const look = (): Reading | undefined => {
      checkUnchanged();
      if (compareOpTimes(present.opTime, replica.committed) <= 0) return { replica, snapshot: present.hold() };
      const older = replica.snapshots.committed;
      return older && isFarEnough(older.opTime) ? { replica, snapshot: older.hold() } : undefined;
    };
    replicator.round(true);
    return finishing(
      () => group.until(look, { ...request, needsSync: true }),
      () => present.release(),
    );
  }
}

/** Returns a check that fails once the member has restarted, rolled back or copied another. */
function changeCheck(replica: Replica): () => void {
  const { rollbacks, initialSyncs, member } = replica;
  return () => {
    if (readable(replica).member !== member || replica.rollbacks + replica.initialSyncs > rollbacks + initialSyncs) {
      fail("InterruptedDueToReplStateChange", "The member has changed its data");
    }
  };
}

export function readable(replica: Replica): Replica {
  const { state } = replica;
  if (state === "PRIMARY" || state === "SECONDARY") return replica;
  if (state === "DOWN") fail("HostUnreachable", `Member ${replica.id} is down`);
  return fail("NotPrimaryOrSecondary", `node is not in primary or secondary state, but in ${state}`);
}

/** Returns those that match the first of the preference's tag sets that any does. */
function withTags(replicas: Replica[], preference: Doc): Replica[] {
  const sets = preference.get("tags");
  if (!Array.isArray(sets) || sets.length === 0) return replicas;
  const matching = (wanted: Doc): Replica[] =>
    replicas.filter(({ config }) => [...wanted].every(([name, value]) => config.tags.get(name) === value));
  const matches = sets.filter(isDoc).map(matching);
  return matches.find((found) => found.length > 0) ?? [];
}
