// Deletes the orphans that migrations leave, one range at a time. A range that waits costs only a timer.
import type { PackedRecordKeys, RecordKey } from "../../../bindings/engine/record-key.ts";
import { startDelay, type Timer } from "../../base/clock.ts";
import { DatabaseError, hasCode, toDatabaseError } from "../../base/errors.ts";
import { mustYield, nextSlice, release } from "../../base/pace.ts";
import { Queue } from "../../base/queue.ts";
import { type Binary, DateTime, doc } from "../../base/values.ts";
import type { MemberState } from "../context.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import { deleteSome } from "../data/records.ts";
import type { Job, Steps } from "../job.ts";
import type { RangeDeletion } from "../messages.ts";
import { Range, RangeScan } from "./range-records.ts";
import { nameOf, type RangeTask, RangeTasks } from "./range-tasks.ts";

const BATCH_DOCUMENTS = 4096;

interface Waiter {
  resolve(): void;
  reject(error: DatabaseError): void;
}

/** A task that this member has taken up. It waits for older reads, then for its delay, and then for its turn. */
interface Cleanup {
  readonly task: RangeTask;
  timer?: Timer;
  /** A clean-up has a job once its deletion has begun. */
  job?: Job;
}

/** `Array.from` would go through an iterator, at several times the cost. */
function leadingKeys(keys: PackedRecordKeys, most: number): RecordKey[] {
  const leading: RecordKey[] = [];
  for (let i = 0; i < Math.min(most, keys.length); i++) leading.push(keys[i]);
  return leading;
}

export class RangeDeleter {
  readonly tasks: RangeTasks;
  /** The keys are the names of tasks. A secondary has no clean-ups. */
  private readonly cleanups = new Map<string, Cleanup>();
  private readonly waiters = new Map<string, Waiter[]>();
  /** These clean-ups are due. Someone is usually waiting for an immediate one, so those go first. */
  private readonly due = { immediate: new Queue<Cleanup>(), delayed: new Queue<Cleanup>() };
  private isWorking = false;

  constructor(
    private readonly member: MemberState,
    private readonly dataset: Dataset,
    private readonly newJob: () => Job,
    private readonly isDisabled: boolean,
  ) {
    this.tasks = new RangeTasks(dataset);
  }

  add({ id, ns, donor, keyPattern, min, max }: RangeDeletion): void {
    const collectionUuid = this.dataset.find(ns)?.uuid;
    const task = { _id: id, nss: ns, collectionUuid, donorShardId: donor, range: { min, max }, keyPattern };
    this.tasks.put(doc({ ...task, whenToClean: "delayed", pending: true }));
  }

  ready(id: Binary, immediate: boolean): void {
    const task = this.tasks.get(id);
    if (!task || (!task.pending && (!immediate || task.immediate))) return;
    const readied = this.tasks.update(task, (stored) => {
      stored.delete("pending");
      stored.set("whenToClean", immediate ? "now" : "delayed").set("readyAt", new DateTime(this.member.clock.now()));
    });
    this.start(readied);
  }

  forget(id: Binary): void {
    this.cancel(nameOf(id));
    this.tasks.delete(id);
    this.settle(nameOf(id), (waiter) => waiter.resolve());
  }

  /** A collection's tasks go when it does, and follow it to a new name. */
  follow(ns: string, to: string | undefined): void {
    for (const task of this.tasks.list({ ns })) {
      if (to === undefined) this.forget(task.id);
      else this.start(this.tasks.update(task, (stored) => stored.set("nss", to)));
    }
  }

  whenDone(id: Binary): Promise<void> | undefined {
    const task = this.tasks.get(id);
    if (!task) return undefined;
    const done = new Promise<void>((resolve, reject) => {
      this.waiters.set(task.name, [...(this.waiters.get(task.name) ?? []), { resolve, reject }]);
    });
    if (!this.cleanups.has(task.name)) this.start(task);
    return done;
  }

  /** Starts the tasks that are ready, as after an open or an election. */
  resume(): void {
    for (const task of this.tasks.list()) this.start(task);
  }

  stop(reason: DatabaseError): void {
    this.tasks.forgetCounts();
    for (const name of this.cleanups.keys()) this.cancel(name);
    for (const name of this.waiters.keys()) this.settle(name, (waiter) => waiter.reject(reason));
  }

  private cancel(name: string): void {
    const cleanup = this.cleanups.get(name);
    cleanup?.timer?.cancel();
    cleanup?.job?.interrupt(new DatabaseError("Interrupted", "The range deletion was cancelled"));
    this.cleanups.delete(name);
  }

  private settle(name: string, tell: (waiter: Waiter) => void): void {
    this.waiters.get(name)?.forEach(tell);
    this.waiters.delete(name);
  }

  private isCurrent(cleanup: Cleanup): boolean {
    return this.cleanups.get(cleanup.task.name) === cleanup;
  }

  /** Schedules the task's clean-up, unless the task is still pending. */
  private start(task: RangeTask): void {
    if (this.isDisabled || task.pending) return;
    const { clock, reads } = this.member;
    const cleanup = { task };
    this.cancel(task.name);
    this.cleanups.set(task.name, cleanup);
    const olderReads = reads.whenEnded(task.ns);
    // The caller's own change is committed first.
    release(() =>
      (olderReads ?? Promise.resolve()).then(() =>
        this.delay(cleanup, olderReads !== undefined ? clock.now() : task.readyMs),
      ),
    );
  }

  private delay(cleanup: Cleanup, fromMs: number): void {
    if (!this.isCurrent(cleanup)) return;
    const { clock, settings } = this.member;
    const { name, immediate } = cleanup.task;
    const enqueue = (): void => {
      this.due[immediate ? "immediate" : "delayed"].push(cleanup);
      if (!this.isWorking) release(() => this.work());
    };
    const delayMs = immediate ? 0 : fromMs + settings.orphanCleanupDelaySecs * 1000 - clock.now();
    if (delayMs > 0) cleanup.timer = clock.after(delayMs, enqueue, this.waiters.has(name));
    else enqueue();
  }

  private async work(): Promise<void> {
    const next = (): Cleanup | undefined => this.due.immediate.shift() ?? this.due.delayed.shift();
    this.isWorking = true;
    for (let cleanup = next(); cleanup; cleanup = next()) {
      if (this.isCurrent(cleanup)) await this.run(cleanup);
      if (mustYield()) await nextSlice();
    }
    this.isWorking = false;
  }

  private async run(cleanup: Cleanup): Promise<void> {
    const { task } = cleanup;
    cleanup.job = this.newJob();
    try {
      await cleanup.job.run(this.clean(task), this.dataset.commit);
    } catch (error) {
      if (!this.isCurrent(cleanup)) return;
      this.cleanups.delete(task.name);
      // Its index may have been dropped, and another way to the range will do.
      if (hasCode(error, "QueryPlanKilled")) this.start(task);
      else this.settle(task.name, (waiter) => waiter.reject(toDatabaseError(error)));
    }
  }

  private *clean(task: RangeTask): Steps<void> {
    const collection = this.dataset.find(task.ns);
    if (collection) yield* this.deleteRange(task, collection);
    this.cleanups.delete(task.name);
    this.forget(task.id);
  }

  private *deleteRange(task: RangeTask, collection: Collection): Steps<void> {
    const { dataset } = this;
    const scan = new RangeScan(dataset, collection, new Range(task), { kind: "recordIds" });
    const { runtime } = collection;
    let expectedWrites = runtime.writes;
    try {
      for (let keys = yield* scan.nextRecordKeys(); keys.length > 0; keys = yield* scan.nextRecordKeys()) {
        while (keys.length > 0) {
          const before = runtime.writes;
          this.tasks.noteDeleting(task);
          keys = keys.subarray(this.deleteLeading(dataset.current(collection), keys, before === expectedWrites));
          expectedWrites += runtime.writes - before;
          yield dataset.store.backlog;
          yield* this.rest(task);
        }
      }
    } finally {
      scan.close();
    }
  }

  /** Deletes a slice's worth of the leading records, and returns how many it has dealt with. */
  private deleteLeading(collection: Collection, keys: PackedRecordKeys, isUnchanged: boolean): number {
    const { dataset } = this;
    const leading = leadingKeys(
      keys,
      Math.min(this.member.settings.rangeDeleterBatchSize || Infinity, BATCH_DOCUMENTS),
    );
    // Only a write since the scan can have deleted one.
    const present = isUnchanged ? leading : leading.filter((key) => collection.table.has(dataset.view, key));
    if (present.length === 0) return leading.length;
    const count = deleteSome(dataset, collection, present, { request: {}, fromMigrate: true });
    return leading.indexOf(present[count - 1]) + 1;
  }

  private *rest(task: RangeTask): Steps<void> {
    const { clock, settings } = this.member;
    if (settings.rangeDeleterBatchDelayMS === 0) return;
    const delay = startDelay(clock, settings.rangeDeleterBatchDelayMS, this.waiters.has(task.name));
    try {
      yield delay.ended;
    } finally {
      delay.cancel();
    }
  }
}
