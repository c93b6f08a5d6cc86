// What a member holds, how it starts and stops, and how it runs a read or a write. handlers/ has the requests.

import type { Store } from "../../bindings/engine/store.ts";
import type { Disk } from "../../bindings/host/disk.ts";
import type { Clock } from "../base/clock.ts";
import type { ClusterTime } from "../base/cluster-time.ts";
import { type DatabaseError, fail, interruptedError, shutdownError } from "../base/errors.ts";
import type { Logger } from "../base/log.ts";
import { andThen, type MaybePromise } from "../base/pace.ts";
import { Activity } from "./activity.ts";
import type { Context, MemberState } from "./context.ts";
import { Dataset } from "./data/dataset.ts";
import { awaited, Job, type Steps } from "./job.ts";
import type * as message from "./messages.ts";
import type { Parameters, ParameterValues } from "./parameters.ts";
import type { Donation } from "./ranges/donation.ts";
import { type OwnedRanges, Ownerships } from "./ranges/ownership.ts";
import { RangeDeleter } from "./ranges/range-deleter.ts";
import { Cursors } from "./read/cursors.ts";
import { OpenReads } from "./read/open-reads.ts";
import { PreparedPlans } from "./read/prepared-plans.ts";
import type { Commits } from "./transactions/commits.ts";
import { Participant } from "./transactions/participant.ts";

export interface MemberOptions {
  readonly store: Store;
  readonly disk: Disk;
  readonly clock: Clock;
  readonly clusterTime: ClusterTime;
  readonly parameters: Parameters;
  readonly logger: Logger;
  /** Gives the ids of cursors and donations, which no two members of a shard may share. */
  readonly nextId: () => number;
  /** A read-only member leaves its orphans alone. */
  readonly isReadOnly?: boolean;
}

/** Serves a request in a context that the member has prepared. It is a plain function, so that none is made for each. */
type Work<Request, Result> = (member: Member, context: Context, request: Request) => Result;

export class Member implements MemberState {
  readonly dataset: Dataset;
  readonly disk: Disk;
  readonly clock: Clock;
  readonly clusterTime: ClusterTime;
  readonly parameters: Parameters;
  readonly settings: ParameterValues;
  readonly reads = new OpenReads();
  readonly plans = new PreparedPlans();
  readonly logger: Logger;
  readonly activity = new Activity();
  readonly ownerships: Ownerships;
  readonly rangeDeleter: RangeDeleter;
  readonly cursors: Cursors;
  readonly transactions: Participant;
  readonly commits: Commits;
  /** Set by `fsync`: no write may start. */
  isLocked = false;
  isSecondary = false;
  readonly runningWrites = new Set<Promise<unknown>>();
  private readonly pausedJobs = new Set<Job>();
  readonly donations = new Map<number, Donation>();
  readonly nextId: () => number;
  /** Identifies its time as primary. It is given out on demand, and cleared when its work is stopped. */
  term: number | undefined;

  constructor({ store, disk, clock, clusterTime, parameters, logger, nextId, isReadOnly = false }: MemberOptions) {
    this.logger = logger;
    this.dataset = Dataset.open(store);
    this.disk = disk;
    this.clock = clock;
    this.clusterTime = clusterTime;
    this.parameters = parameters;
    this.settings = parameters.values;
    this.nextId = nextId;
    this.ownerships = new Ownerships(store.engine);
    this.rangeDeleter = new RangeDeleter(this, this.dataset, () => this.newJob({}), isReadOnly);
    this.cursors = new Cursors(nextId);
    this.transactions = new Participant(this, this.dataset, this.ownerships, (steps, commit) =>
      this.trackWrite(this.newJob({}).run(steps, commit)),
    );
    this.commits = this.transactions.commits;
  }

  mayHaveOrphans(dataset: Dataset, ns: string): boolean {
    // A secondary cannot tell, because the oplog does not say which writes went past the router.
    if (this.isSecondary || dataset !== this.dataset) return true;
    return this.rangeDeleter.tasks.hasAnyFor(ns) || dataset.find(ns)?.hasUntrackedOrphans === true;
  }

  newJob(request: Partial<message.Envelope>): Job {
    return new Job(request, this.clock, this.pausedJobs, this.commits.writeBarrier);
  }

  /** Every request on a collection starts here. */
  contextOf(request: message.Envelope, snapshot?: Dataset): Context {
    if (request.transaction !== undefined) return this.transactions.contextOf(request, this.newJob(request));
    return {
      member: this,
      dataset: snapshot ?? this.dataset,
      job: this.newJob(request),
      owned: this.ownerships.forRequest(request),
    };
  }

  interrupt(operationId: number): void {
    for (const job of this.pausedJobs) {
      if (job.request.operationId === operationId) job.interrupt(interruptedError());
    }
  }

  /** Starts what only a primary does, as after an open or an election. */
  resumeWork(): void {
    this.rangeDeleter.resume();
    this.commits.resume();
  }

  /** Ends all that is running or open. Cursors outlive a step-down. */
  stopWork(reason: DatabaseError, keepsCursors = false): void {
    this.term = undefined;
    this.rangeDeleter.stop(reason);
    for (const job of this.pausedJobs) job.interrupt(reason);
    for (const donation of this.donations.keys()) this.endDonation(donation);
    if (!keepsCursors) this.cursors.killAll();
    this.transactions.stop();
  }

  async close(): Promise<void> {
    this.shutDown();
    await this.dataset.store.close().finally(() => this.dataset.release());
  }

  /** Closes the member as a crash of the process would. */
  abandon(): void {
    this.shutDown();
    this.dataset.store.abandon();
    this.dataset.release();
  }

  endDonation(donation: number): void {
    this.donations.get(donation)?.end();
    this.donations.delete(donation);
  }

  /** Returns a promise if a commit is being staged. It resolves once that commit is visible. */
  awaitStagedCommit(): Promise<void> | undefined {
    return this.commits.stages.active && this.commits.writeBarrier.wait();
  }

  /** Starts a read of documents, which must see a commit that takes many slices either whole or not at all. */
  query<Request extends message.Envelope & { readonly tailable?: boolean }, T>(
    request: Request,
    snapshot: Dataset | undefined,
    start: Work<Request, MaybePromise<T>>,
  ): MaybePromise<T> {
    const context = this.contextOf(request, snapshot);
    const { readBarrier, stages } = this.commits;
    if (!(readBarrier.isUp || stages.active) || context.dataset !== this.dataset) return start(this, context, request);
    if (readBarrier.isUp) return this.queryLater(context, request, start);
    const dataset = stages.active && !request.tailable ? stages.active.datasetForRead(request.ns) : context.dataset;
    return start(this, { ...context, dataset }, request);
  }

  /** Does work that needs no pause, as soon as no staged commit holds writers back. */
  whenWritable<T>(request: Partial<message.Envelope>, work: () => T): MaybePromise<T> {
    if (!this.commits.writeBarrier.isUp) return work();
    // biome-ignore lint/correctness/useYield: The job does the waiting before it starts the steps.
    function* steps(): Steps<T> {
      return work();
    }
    return this.trackWrite(this.newJob(request).run(steps(), this.dataset.commit));
  }

  commitWhenWritable(work: () => void): MaybePromise<void> {
    return this.whenWritable({}, () => {
      work();
      this.dataset.commit();
    });
  }

  write<Request extends message.Envelope, T>(request: Request, work: Work<Request, Steps<T>>): MaybePromise<T> {
    const context = this.contextOf(this.ownerships.renew(request));
    if (this.isSecondary) fail("NotWritablePrimary", "not primary");
    return this.trackWrite(context.job.run(work(this, context, request), context.dataset.commit));
  }

  /** Runs a write that needs no pause. */
  change<T>(request: message.Envelope, work: (dataset: Dataset) => T): MaybePromise<T> {
    return this.whenWritable(request, () => {
      const { dataset } = this.contextOf(request);
      if (this.isSecondary) fail("NotWritablePrimary", "not primary");
      try {
        return work(dataset);
      } finally {
        dataset.commit();
      }
    });
  }

  /** Returns what the shard owns of a sharded collection if the write came by a member's own port, past the router. */
  fenceOf({ member, routingVersion }: message.Envelope, ns: string): OwnedRanges | undefined {
    return member !== undefined && routingVersion === undefined ? this.ownerships.get(ns) : undefined;
  }

  private queryLater<Request extends message.Envelope, T>(
    { job }: Context,
    request: Request,
    start: Work<Request, MaybePromise<T>>,
  ): MaybePromise<T> {
    return andThen(job.run(awaited(this.commits.readBarrier.wait())), () => this.query(request, undefined, start));
  }

  private shutDown(): void {
    this.stopWork(shutdownError());
    this.ownerships.clear();
    this.plans.clear();
  }

  private trackWrite<T>(result: MaybePromise<T>): MaybePromise<T> {
    if (!(result instanceof Promise)) return result;
    this.runningWrites.add(result);
    return result.finally(() => this.runningWrites.delete(result));
  }
}
