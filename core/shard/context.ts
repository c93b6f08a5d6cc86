// What a member hands to the code that serves one request.
import type { Disk } from "../../bindings/host/disk.ts";
import type { Clock } from "../base/clock.ts";
import type { ClusterTime } from "../base/cluster-time.ts";
import type { Logger } from "../base/log.ts";
import type { Activity } from "./activity.ts";
import type { Dataset } from "./data/dataset.ts";
import type { Reservations } from "./data/guard.ts";
import type { Job } from "./job.ts";
import type { ParameterValues } from "./parameters.ts";
import type { OwnedRanges } from "./ranges/ownership.ts";
import type { OpenReads } from "./read/open-reads.ts";
import type { PreparedPlans } from "./read/prepared-plans.ts";

/** All work on a member may use this state. */
export interface MemberState {
  /** Queries spill to this disk. */
  readonly disk: Disk;
  readonly clock: Clock;
  readonly clusterTime: ClusterTime;
  readonly settings: ParameterValues;
  readonly reads: OpenReads;
  readonly plans: PreparedPlans;
  readonly logger: Logger;
  readonly activity: Activity;
  readonly transactions: Reservations;
  /** Returns whether the collection may have documents that the shard does not own. */
  mayHaveOrphans(dataset: Dataset, ns: string): boolean;
}

/** A Context is what one request runs with. */
export interface Context {
  readonly member: MemberState;
  readonly dataset: Dataset;
  /** The job that is working now. A cursor gets a new one for each batch. */
  job: Job;
  /** The ranges are those that the shard owned when the request came. An unsharded or direct request has none. */
  readonly owned: OwnedRanges | undefined;
  /** A direct write to a sharded collection is refused outside these ranges, which the shard owns. */
  readonly fence?: OwnedRanges;
}

/** Returns whether some of the collection's documents must be hidden. That may begin while a query runs. */
export function hidesOrphans({ owned, member, dataset }: Context, ns: string): boolean {
  return owned !== undefined && (owned.isOutdated || member.mayHaveOrphans(dataset, ns));
}
