// What a replica set says of itself, and what it can be told to do. All of it is plain data.
import type { OpTime } from "../oplog/optime.ts";
import type { SetConfig } from "./config.ts";

/** MongoDB's numbers. */
export const MEMBER_STATES = { PRIMARY: 1, SECONDARY: 2, RECOVERING: 3, STARTUP2: 5, ARBITER: 7, DOWN: 8, ROLLBACK: 9 };
export type StateName = keyof typeof MEMBER_STATES;

export interface MemberStatus {
  readonly id: number;
  readonly state: StateName;
  readonly term: number;
  /** Members reach those on the same side. */
  readonly side: number;
  readonly last: OpTime;
  readonly durable: OpTime;
  /** The last entry that it knows a majority to have synced. */
  readonly committed: OpTime;
  readonly source?: number;
  /** When it started or, for a primary, was elected. */
  readonly startedMs: number;
  readonly electedMs?: number;
  readonly lockCount: number;
  readonly rollbacks: number;
  readonly initialSyncs: number;
  /** Why it last stopped by itself, or had to copy all data again. */
  readonly failure?: string;
}

export interface SetStatus {
  readonly config: SetConfig;
  /** The one that the router writes to. */
  readonly primary: number | undefined;
  readonly members: readonly MemberStatus[];
}

/** What one member does, whether or not it has others. */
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
  /** Members that are in none of the sides make one more. */
  | { readonly kind: "partition"; readonly sides: readonly (readonly number[])[] }
  /** Does at once what would follow the election timeout. */
  | { readonly kind: "elect" }
  /** Waits until no member has anything left that it can do. */
  | { readonly kind: "settle" };

/** Without a member, it is for the primary. */
export type Control = (MemberAction | SetAction) & { readonly member?: number; readonly operationId?: number };

export function isMemberAction(control: Control): control is Control & MemberAction {
  return ["checkpoint", "lock", "unlock", "stopWaiting", "resizeOplog"].includes(control.kind);
}
