// What a replica set says of itself, and what it can be told to do. All of it is plain data.
import type { OpTime } from "../oplog/optime.ts";
import type { SetConfig } from "./config.ts";

/** These are MongoDB's numbers for the states. */
export const MEMBER_STATES = { PRIMARY: 1, SECONDARY: 2, RECOVERING: 3, STARTUP2: 5, ARBITER: 7, DOWN: 8, ROLLBACK: 9 };
export type StateName = keyof typeof MEMBER_STATES;

export interface MemberStatus {
  readonly id: number;
  readonly state: StateName;
  readonly term: number;
  /** In a partition, a member reaches only those on the same side. */
  readonly side: number;
  readonly last: OpTime;
  readonly durable: OpTime;
  /** The member knows that a majority has synced up to this entry. */
  readonly committed: OpTime;
  readonly source?: number;
  /** These say when the member started and, for a primary, when it was elected. */
  readonly startedMs: number;
  readonly electedMs?: number;
  readonly lockCount: number;
  readonly rollbacks: number;
  readonly initialSyncs: number;
  /** This says why the member last stopped by itself, or had to copy all data again. */
  readonly failure?: string;
}

export interface SetStatus {
  readonly config: SetConfig;
  /** The router writes to this member. */
  readonly primary: number | undefined;
  readonly members: readonly MemberStatus[];
}

/** A member can do these whether or not it is in a set. */
export type MemberAction =
  | { readonly kind: "checkpoint" | "lock" | "unlock" }
  /** The cluster is closing: whatever would wait for a lock or for another member fails instead. */
  | { readonly kind: "stopWaiting" }
  | { readonly kind: "resizeOplog"; readonly bytes: number };

export type SetAction =
  | { readonly kind: "reconfig"; readonly config: SetConfig; readonly force: boolean }
  | { readonly kind: "stepDown"; readonly seconds: number; readonly catchUpSeconds: number; readonly force: boolean }
  | { readonly kind: "freeze"; readonly seconds: number }
  | { readonly kind: "maintenance"; readonly isOn: boolean }
  | { readonly kind: "syncFrom"; readonly source: number }
  | { readonly kind: "stepUp" | "stop" | "crash" | "restart" | "wipe" | "hold" | "release" }
  /** The members that are in none of the sides form one more side. */
  | { readonly kind: "partition"; readonly sides: readonly (readonly number[])[] }
  /** Does at once what would follow the election timeout. */
  | { readonly kind: "elect" }
  /** Waits until no member has anything left that it can do. */
  | { readonly kind: "settle" };

/** A control that names no member is for the primary. */
export type Control = (MemberAction | SetAction) & { readonly member?: number; readonly operationId?: number };

export function isMemberAction(control: Control): control is Control & MemberAction {
  return ["checkpoint", "lock", "unlock", "stopWaiting", "resizeOplog"].includes(control.kind);
}
