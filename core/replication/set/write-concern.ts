// What a write concern asks of a set, and whether the members have done it.
import { DatabaseError, fail } from "../../base/errors.ts";
import { type Doc, doc, isDoc, isNumeric, isTruthy, toNumber } from "../../base/values.ts";
import { compareOpTimes, type OpTime } from "../oplog/optime.ts";
import { isMajorityTheDefault, type MemberConfig, modeNamed, type SetConfig, satisfiesMode } from "./config.ts";
import type { Group, Wait } from "./group.ts";
import type { Replica } from "./replica.ts";

export interface Demand {
  /** So many members, a majority of the voters, or members with so many values of each tag. */
  readonly w: number | "majority" | Doc;
  readonly isJournaled: boolean;
  readonly timeout?: Wait["timeout"];
}

export const COMMITTED: Demand = { w: "majority", isJournaled: true };

/** Throws if the configuration can never satisfy it. */
export function demandOf(config: SetConfig, concern: Doc | undefined): Demand {
  const given = concern?.get("w");
  const implicit = isMajorityTheDefault(config) ? "majority" : 1;
  if (!concern) return { w: implicit, isJournaled: false };
  const named = typeof given === "string" && given !== "majority" ? modeNamed(config, given) : given;
  const w = isNumeric(named) ? toNumber(named) : ((named as Demand["w"] | undefined) ?? implicit);
  const bearers = config.members.filter(({ arbiterOnly }) => !arbiterOnly);
  if (typeof w === "number" && w > bearers.length) fail("UnsatisfiableWriteConcern", "Not enough data-bearing nodes");
  if (isDoc(w) && !satisfiesMode(bearers, w))
    fail("UnsatisfiableWriteConcern", "Not enough nodes match the write concern's tags");
  const isJournaled = concern.has("j")
    ? isTruthy(concern.get("j"))
    : (given === "majority" && config.majorityIsJournaled) || isTruthy(concern.get("fsync"));
  const limit = concern.get("wtimeout");
  const ms = isNumeric(limit) ? toNumber(limit) : 0;
  return { w, isJournaled, timeout: ms > 0 ? { ms, error: () => timedOut(concern) } : undefined };
}

export function isSatisfied(group: Group, primary: Replica, target: OpTime, { w, isJournaled }: Demand): boolean {
  const has = ({ durable, last }: Replica): boolean => compareOpTimes(isJournaled ? durable : last, target) >= 0;
  if (!has(primary)) return false;
  const holders: MemberConfig[] = [];
  for (const follower of group.followersOf(primary)) if (has(follower)) holders.push(follower.config);
  if (w === "majority") return holders.filter(({ votes }) => votes > 0).length >= group.writeMajority;
  return typeof w === "number" ? holders.length >= w : satisfiesMode(holders, w);
}

function timedOut(writeConcern: Doc): DatabaseError {
  return new DatabaseError("WriteConcernTimeout", "waiting for replication timed out", {
    info: doc({ errInfo: { wtimeout: true, writeConcern } }),
  });
}
