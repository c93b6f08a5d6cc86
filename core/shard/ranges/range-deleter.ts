// Deletes the orphans that migrations leave. Its tasks are the documents of the member's `config.rangeDeletions`.
import { startDelay } from "../../base/clock.ts";
import { DatabaseError, hasCode, toDatabaseError } from "../../base/errors.ts";
import { type Binary, DateTime, type Doc, doc } from "../../base/values.ts";
import type { MemberState } from "../context.ts";
import type { Dataset } from "../data/dataset.ts";
import { Documents } from "../data/documents.ts";
import { deleteRecords } from "../data/records.ts";
import type { Job, Steps } from "../job.ts";
import type { RangeDeletion } from "../messages.ts";
import { Range, RangeScan } from "./range-records.ts";

export const RANGE_DELETIONS_NS = "config.rangeDeletions";
const BATCH_DOCUMENTS = 4096;
const BATCH_BYTES = 1 << 20;

export interface RangeTask extends RangeDeletion {
  readonly pending: boolean;
  /** Whether `orphanCleanupDelaySecs` does not apply. */
  readonly immediate: boolean;
}

interface Waiter {
  resolve(): void;
  reject(error: DatabaseError): void;
}

export function readTask(stored: Doc): RangeTask {
  const range = stored.get("range") as Doc;
  return {
    id: stored.get("_id") as Binary,
    ns: stored.get("nss") as string,
    donor: stored.get("donorShardId") as string,
    keyPattern: stored.get("keyPattern") as Doc,
    min: range.get("min") as Doc,
    max: range.get("max") as Doc,
    pending: stored.get("pending") === true,
    immediate: stored.get("whenToClean") === "now",
  };
}

function nameOf(id: Binary): string {
  return id.toString("hex");
}

/** `Array.from` would go through an iterator, at several times the cost. */
function leadingIds(ids: Float64Array, most: number): number[] {
  const leading: number[] = [];
  for (let i = 0; i < Math.min(most, ids.length); i++) leading.push(ids[i]);
  return leading;
}

export class RangeDeleter {
  private readonly stored: Documents;
  /** By task. None run on a secondary. */
  private readonly running = new Map<string, Job>();
  private readonly waiters = new Map<string, Waiter[]>();
  private known = { life: undefined as object | undefined, writes: 0, namespaces: new Set<string>() };

  constructor(
    private readonly member: MemberState,
    private readonly dataset: Dataset,
    private readonly newJob: () => Job,
    private readonly isDisabled: boolean,
  ) {
    this.stored = new Documents(dataset, RANGE_DELETIONS_NS);
  }

  tasks(): RangeTask[] {
    return this.stored.all().map(readTask);
  }

  hasTaskFor(ns: string): boolean {
    const life = this.dataset.find(RANGE_DELETIONS_NS)?.life;
    if (!life) return false;
    if (life !== this.known.life || life.writes !== this.known.writes) {
      this.known = { life, writes: life.writes, namespaces: new Set(this.tasks().map((task) => task.ns)) };
    }
    return this.known.namespaces.has(ns);
  }

  add({ id, ns, donor, keyPattern, min, max }: RangeDeletion): void {
    const collectionUuid = this.dataset.find(ns)?.uuid;
    const task = { _id: id, nss: ns, collectionUuid, donorShardId: donor, range: { min, max }, keyPattern };
    this.stored.put(doc({ ...task, whenToClean: "delayed", pending: true }));
  }

  ready(id: Binary, immediate: boolean): void {
    const stored = this.stored.get(id);
    if (!stored || (!stored.has("pending") && (!immediate || readTask(stored).immediate))) return;
    stored.delete("pending");
    stored.set("whenToClean", immediate ? "now" : "delayed").set("readyAt", new DateTime(this.member.clock.now()));
    this.stored.put(stored);
    this.start(stored);
  }

  forget(id: Binary): void {
    this.cancel(nameOf(id));
    this.stored.delete(id);
    this.settle(nameOf(id), (waiter) => waiter.resolve());
  }

  /** A collection's tasks go when it does, and follow it to a new name. */
  follow(ns: string, to: string | undefined): void {
    for (const stored of this.hasTaskFor(ns) ? this.stored.all() : []) {
      const { id, ns: own, pending } = readTask(stored);
      if (own !== ns) continue;
      if (to === undefined) this.forget(id);
      else this.stored.put(stored.set("nss", to));
      if (to !== undefined && !pending) this.start(stored);
    }
  }

  whenDone(id: Binary): Promise<void> | undefined {
    const stored = this.stored.get(id);
    if (!stored) return undefined;
    const name = nameOf(id);
    const done = new Promise<void>((resolve, reject) => {
      this.waiters.set(name, [...(this.waiters.get(name) ?? []), { resolve, reject }]);
    });
    if (!stored.has("pending") && !this.running.has(name)) this.start(stored);
    return done;
  }

  /** Starts the tasks that are ready, as after an open or an election. */
  resume(): void {
    for (const stored of this.stored.all()) if (!stored.has("pending")) this.start(stored);
  }

  stop(reason: DatabaseError): void {
    for (const name of this.running.keys()) this.cancel(name);
    for (const name of this.waiters.keys()) this.settle(name, (waiter) => waiter.reject(reason));
  }

  private cancel(name: string): void {
    this.running.get(name)?.interrupt(new DatabaseError("Interrupted", "The range deletion was cancelled"));
    this.running.delete(name);
  }

  private settle(name: string, tell: (waiter: Waiter) => void): void {
    this.waiters.get(name)?.forEach(tell);
    this.waiters.delete(name);
  }

  private start(stored: Doc): void {
    if (this.isDisabled) return;
    const task = readTask(stored);
    const name = nameOf(task.id);
    this.cancel(name);
    const job = this.newJob();
    this.running.set(name, job);
    const run = async (): Promise<void> =>
      job.run(this.clean(task, stored.get("readyAt") as DateTime), this.dataset.commit);
    run().catch((error: unknown) => {
      if (this.running.get(name) !== job) return;
      this.running.delete(name);
      // Its index may have been dropped, and another way to the range will do.
      if (hasCode(error, "QueryPlanKilled")) this.start(stored);
      else this.settle(name, (waiter) => waiter.reject(toDatabaseError(error)));
    });
  }

  private *clean(task: RangeTask, readyAt: DateTime): Steps<void> {
    const { clock, reads, settings } = this.member;
    const olderReads = reads.whenEnded(task.ns);
    // The caller's own change is committed first.
    yield olderReads ?? Promise.resolve();
    const delayFromMs = olderReads ? clock.now() : readyAt.ms;
    if (!task.immediate) yield* this.sleep(delayFromMs + settings.orphanCleanupDelaySecs * 1000 - clock.now(), task);
    yield* this.deleteRange(task);
    this.running.delete(nameOf(task.id));
    this.forget(task.id);
  }

  private *sleep(delayMs: number, task: RangeTask): Steps<void> {
    if (delayMs <= 0) return;
    const delay = startDelay(this.member.clock, delayMs, this.waiters.has(nameOf(task.id)));
    try {
      yield delay.ended;
    } finally {
      delay.cancel();
    }
  }

  private *deleteRange(task: RangeTask): Steps<void> {
    const { dataset } = this;
    const { settings } = this.member;
    const collection = dataset.find(task.ns);
    if (!collection) return;
    const { count, valueBytes } = dataset.view.stats(collection.records);
    const fitting = Math.min(BATCH_DOCUMENTS, Math.ceil((BATCH_BYTES * count) / (valueBytes + 1)) + 1);
    const scan = new RangeScan(dataset, collection, new Range(task), { kind: "recordIds" });
    const { life } = collection;
    let expectedWrites = life.writes;
    try {
      for (let ids = yield* scan.nextRecordIds(); ids.length > 0; ids = yield* scan.nextRecordIds()) {
        while (ids.length > 0) {
          const batch = leadingIds(ids, Math.min(settings.rangeDeleterBatchSize || fitting, fitting));
          ids = ids.subarray(batch.length);
          const current = dataset.current(collection);
          // A write on the member's own port can delete an orphan first.
          const present =
            life.writes === expectedWrites ? batch : batch.filter((id) => current.table.has(dataset.view, id));
          if (present.length > 0) deleteRecords(dataset, current, present, { request: {}, fromMigrate: true });
          expectedWrites += Number(present.length > 0);
          yield dataset.store.backlog;
          yield* this.sleep(settings.rangeDeleterBatchDelayMS, task);
        }
      }
    } finally {
      scan.close();
    }
  }
}
