// The entry point `shardlite/testing`.
export type { StateName as MemberState } from "../../replication/set/state.ts";
export { ManualClock } from "./manual-clock.ts";
export { type ReplicaSetControl, replicaSet } from "./replica-set.ts";
