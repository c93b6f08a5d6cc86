// `fsync` with `lock`: while a member is locked its files do not change, so they can be copied.
import { DatabaseError, fail, shutdownError } from "../base/errors.ts";
import type { MaybePromise } from "../base/pace.ts";
import type { Dataset } from "../shard/data/dataset.ts";
import { awaited, type Job } from "../shard/job.ts";
import type { Member } from "../shard/member.ts";
import { type ReplyTo, type RequestKind, type ShardRequest, TRAITS } from "./shard.ts";

/** A shard's `send` as one member has it: a read may be given the snapshot that it must see. */
type Send = <K extends RequestKind>(request: ShardRequest<K>, snapshot?: Dataset) => MaybePromise<ReplyTo<K>>;

/** Passes requests on to a member, and holds back those that write while it is locked. */
export class WriteLock {
  count = 0;
  private released: Promise<void> | undefined;
  private release: (() => void) | undefined;
  private readonly waiting = new Set<Job>();
  private refusal: DatabaseError | undefined;

  constructor(
    private readonly member: Member,
    private readonly next: Send,
  ) {}

  send<K extends RequestKind>(request: ShardRequest<K>, snapshot?: Dataset): MaybePromise<ReplyTo<K>> {
    return this.count > 0 && TRAITS[request.kind].writes ? this.sendLater(request) : this.next(request, snapshot);
  }

  /** Resolves once the running writes, and the work in `others`, have ended and are in the data file. */
  async lock(others: (Promise<unknown> | undefined)[]): Promise<void> {
    const { member } = this;
    if (this.count++ === 0) {
      this.released = new Promise((resolve) => {
        this.release = resolve;
      });
    }
    member.isLocked = true;
    member.rangeDeleter.stop(new DatabaseError("Interrupted", "The member has been locked by fsync"));
    await Promise.allSettled([...member.runningWrites, ...others]);
    await member.dataset.store.checkpoint().catch((error: unknown) => {
      if (this.count > 0) this.unlock();
      throw error;
    });
  }

  unlock(): void {
    if (this.count === 0) fail("IllegalOperation", "fsyncUnlock called when not locked");
    if (--this.count > 0) return;
    this.member.isLocked = false;
    this.release?.();
    if (!this.member.isSecondary) this.member.rangeDeleter.resume();
  }

  stopWaiting(): void {
    this.refusal = shutdownError();
    for (const job of this.waiting) job.interrupt(this.refusal);
  }

  /** The wait is a job, so that the request can be killed or run out of time. */
  private async sendLater<K extends RequestKind>(request: ShardRequest<K>): Promise<ReplyTo<K>> {
    if (this.refusal) throw this.refusal;
    const job = this.member.newJob(request);
    this.waiting.add(job);
    try {
      await job.run(awaited(this.released));
    } finally {
      this.waiting.delete(job);
    }
    return this.send(request);
  }
}
