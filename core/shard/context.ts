import type { Disk } from "../../bindings/host/disk.ts";
import type { Clock } from "../base/clock.ts";
import type { ClusterTime } from "../base/cluster-time.ts";
import type { Logger } from "../base/log.ts";
import type { Activity } from "./activity.ts";
import type { Dataset } from "./data/dataset.ts";
import type { Reservations } from "./data/guard.ts";
import type { Job } from "./job.ts";
import type { ParameterValues } from "./parameters.ts";
import type { Owned } from "./ranges/ownership.ts";
import type { OpenReads } from "./read/open-reads.ts";
import type { PreparedPlans } from "./read/prepared-plans.ts";

/** What all work on a member may use. */
export interface MemberState {
  /** Where its queries spill. */
  readonly disk: Disk;
  readonly clock: Clock;
  readonly clusterTime: ClusterTime;
  readonly settings: ParameterValues;
  readonly reads: OpenReads;
  readonly plans: PreparedPlans;
  readonly logger: Logger;
  readonly activity: Activity;
  readonly transactions: Reservations;
  /** Whether the collection may have documents that the shard does not own. */
  mayHaveOrphans(dataset: Dataset, ns: string): boolean;
}

/** The setting of one request. */
export interface Context {
  readonly member: MemberState;
  readonly dataset: Dataset;
  /** The job that is working now. A cursor gets a new one for each batch. */
  job: Job;
  /** What the shard owned of the collection when the request came; undefined if it is unsharded or direct. */
  readonly owned: Owned | undefined;
  /** For a direct write to a sharded collection: what the shard owns, outside which the write is refused. */
  readonly fence?: Owned;
}
