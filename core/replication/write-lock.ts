// `fsync` with `lock`: while a member is locked its files do not change, so they can be copied.
import { DatabaseError, fail } from "../base/errors.ts";
import { awaited, type Job } from "../shard/job.ts";
import type { Member } from "../shard/member.ts";
import type { Envelope } from "../shard/messages.ts";
import type { Shard } from "./shard.ts";

/** The calls that may write. */
const WRITES = [
  "insert",
  "update",
  "delete",
  "createCollection",
  "modifyCollection",
  "renameCollection",
  "dropCollection",
  "createIndexes",
  "dropIndexes",
  "receiveBatch",
  "receiveChanges",
  "addRangeDeletion",
  "readyRangeDeletion",
  "forgetRangeDeletion",
  "awaitRangeDeletion",
  "commitTransaction",
  "prepareTransaction",
  "appendOplog",
  "compact",
] as const satisfies (keyof Shard)[];

type Methods = Record<string, (...parameters: unknown[]) => unknown>;

/** It hides the member's write methods behind ones that wait, so that writes pay nothing for it at other times. */
export class WriteLock {
  count = 0;
  private release: (() => void) | undefined;
  private readonly waiting = new Set<Job>();
  private refusal: DatabaseError | undefined;
  private readonly methods: Methods;

  constructor(private readonly member: Member) {
    this.methods = member as unknown as Methods;
  }

  lock(): void {
    if (this.count++ > 0) return;
    const { methods } = this;
    const released = new Promise<void>((resolve) => {
      this.release = resolve;
    });
    this.member.isLocked = true;
    for (const name of WRITES) {
      methods[name] = (...parameters) => this.wait(released, parameters[0]).then(() => methods[name](...parameters));
    }
  }

  unlock(): void {
    if (this.count === 0) fail("IllegalOperation", "fsyncUnlock called when not locked");
    if (--this.count > 0) return;
    for (const name of WRITES.toReversed()) delete this.methods[name];
    this.member.isLocked = false;
    this.release?.();
  }

  stopWaiting(): void {
    this.refusal = new DatabaseError("InterruptedAtShutdown", "interrupted at shutdown");
    for (const job of this.waiting) job.interrupt(this.refusal);
  }

  /** As a job, so that the request can be killed or run out of time. */
  private async wait(released: Promise<void>, request: unknown): Promise<void> {
    if (this.refusal) throw this.refusal;
    const job = this.member.newJob(request as Partial<Envelope>);
    this.waiting.add(job);
    try {
      await job.run(awaited(released));
    } finally {
      this.waiting.delete(job);
    }
  }
}
