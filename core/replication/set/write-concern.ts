// What a write concern asks of a set.
import { DatabaseError, fail } from "../../base/errors.ts";
import { type Doc, doc, isDoc, isNumeric, isTruthy, toNumber } from "../../base/values.ts";
import { isMajorityTheDefault, modeNamed, type SetConfig, satisfiesMode } from "./config.ts";

export interface Timeout {
  readonly ms: number;
  error(): DatabaseError;
}

export interface WriteRequirement {
  /** `w` is a number of members, a majority of the voters, or the number of values that each tag must have. */
  readonly w: number | "majority" | Doc;
  readonly isJournaled: boolean;
  readonly timeout?: Timeout;
}

export const MAJORITY = doc({ w: "majority" });
export const COMMITTED: WriteRequirement = { w: "majority", isJournaled: true };

/** Throws if the configuration can never satisfy it. */
export function requirementOf(config: SetConfig, concern: Doc | undefined): WriteRequirement {
  const implicit = isMajorityTheDefault(config) ? "majority" : 1;
  if (!concern) return { w: implicit, isJournaled: false };
  const given = concern.get("w");
  const named = typeof given === "string" && given !== "majority" ? modeNamed(config, given) : given;
  const w = isNumeric(named) ? toNumber(named) : ((named as WriteRequirement["w"] | undefined) ?? implicit);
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

function timedOut(writeConcern: Doc): DatabaseError {
  return new DatabaseError("WriteConcernTimeout", "waiting for replication timed out", {
    info: doc({ errInfo: { wtimeout: true, writeConcern } }),
  });
}
