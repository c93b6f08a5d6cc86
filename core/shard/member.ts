// One member of a shard: the requests that it serves.

import type { Batch } from "../base/batch.ts";
import { DatabaseError, fail } from "../base/errors.ts";
import type { MaybePromise } from "../base/pace.ts";
import type { Binary, Doc, Value } from "../base/values.ts";
import type { Context } from "./context.ts";
import {
  createCollection,
  dropIndexes,
  measureCollection,
  modifyCollection,
  renameCollection,
} from "./data/catalog.ts";
import type { Dataset } from "./data/dataset.ts";
import { type Inspection, type InspectRequest, inspect } from "./inspection.ts";
import type { Steps } from "./job.ts";
import { MemberBase } from "./member-base.ts";
import type * as message from "./messages.ts";
import { findPoint, updatePoint } from "./points.ts";
import { Donation } from "./ranges/donation.ts";
import { countAwaitingDeletion, countUnowned } from "./ranges/orphan-count.ts";
import type { Owned } from "./ranges/ownership.ts";
import { findSplitPoints, measureRange } from "./ranges/range-records.ts";
import { receiveChanges, receiveDocuments } from "./ranges/reception.ts";
import { prepareAggregation } from "./read/aggregate.ts";
import { explain } from "./read/explain.ts";
import { countMatches, distinctValues } from "./read/find.ts";
import { Query, type QueryRequest } from "./read/query.ts";
import type {
  Arrival,
  CommitRequest,
  PinRequest,
  RelayedEvent,
  Retention,
  TransactionName,
} from "./transactions/messages.ts";
import { compactCollection } from "./upkeep/compact.ts";
import { hashCollections } from "./upkeep/hash.ts";
import type { CollectionHash, CompactRequest, HashRequest, ValidateRequest, Validation } from "./upkeep/messages.ts";
import { validateCollection } from "./upkeep/validate.ts";
import { remove, update } from "./write/change.ts";
import { buildIndexes } from "./write/index-rebuild.ts";
import { countInsertable, insert } from "./write/insert.ts";

export class Member extends MemberBase {
  find(request: message.FindRequest): MaybePromise<message.CursorBatch> {
    return this.query(request, (context) => {
      const found = findPoint(this, context, request);
      if (found) return found;
      this.activity.counters.query++;
      return context.job.run(this.cursors.find(context, request));
    });
  }

  aggregate(request: message.AggregateRequest): MaybePromise<message.CursorBatch> {
    this.activity.counters.command++;
    return this.query(request, (context) => {
      const { query, open } = prepareAggregation(context, request);
      return context.job.run(this.cursors.start(query, open, request));
    });
  }

  getMore(request: message.GetMoreRequest): MaybePromise<message.CursorBatch> {
    this.activity.counters.getmore++;
    const job = this.newJob(request);
    return job.run(this.cursors.getMore(job, request));
  }

  killCursor(cursorId: number): void {
    this.cursors.kill(cursorId);
  }

  listCursors(): message.CursorInfo[] {
    return this.cursors.list();
  }

  count(request: message.CountRequest): MaybePromise<number> {
    this.activity.counters.command++;
    return this.query(request, (context) => context.job.run(withQuery(context, request, countMatches)));
  }

  distinct(request: message.DistinctRequest): MaybePromise<Value[]> {
    this.activity.counters.command++;
    return this.query(request, (context) =>
      context.job.run(withQuery(context, request, (query) => distinctValues(query, request.path))),
    );
  }

  explain(asked: message.ExplainRequest): MaybePromise<Doc> {
    return this.read(asked.request, (context) => explain(context, asked));
  }

  insert(request: message.InsertRequest): MaybePromise<message.InsertResult> {
    this.activity.counters.insert += request.documents.count;
    return this.write(request, (context) => insert(this.fenced(context, request), request));
  }

  checkInsert(request: message.InsertRequest): number {
    return countInsertable(this.contextOf(this.ownerships.renew(request)), request);
  }

  update(request: message.UpdateRequest): MaybePromise<message.ChangeResult> {
    return this.write(request, (context) => this.updating(this.fenced(context, request), request));
  }

  delete(request: message.DeleteRequest): MaybePromise<message.ChangeResult> {
    this.activity.counters.delete++;
    return this.write(request, (context) => remove(this.fenced(context, request), request));
  }

  sync(): MaybePromise<void> {
    return this.dataset.store.sync();
  }

  listCollections({ db }: { db?: string }): message.CollectionInfo[] {
    const collections = [...this.dataset.collections].filter(({ ns }) => db === undefined || ns.startsWith(`${db}.`));
    return collections.map((collection) => collection.info());
  }

  describeCollection(request: message.Envelope): message.CollectionInfo | undefined {
    return this.contextOf(request).dataset.find(request.ns)?.info();
  }

  collectionStats(request: message.Envelope): MaybePromise<message.MeasuredCollection | undefined> {
    return this.read(request, ({ dataset }) => this.measure(dataset, request.ns));
  }

  createCollection(request: message.CreateRequest): MaybePromise<message.CollectionInfo> {
    const { ns, options, uuid } = request;
    return this.change(request, (dataset) => createCollection(dataset, ns, { request }, options, uuid).info());
  }

  modifyCollection(request: message.ModifyRequest): MaybePromise<void> {
    return this.change(request, (dataset) => modifyCollection(dataset, request));
  }

  renameCollection(request: message.RenameRequest): MaybePromise<void> {
    return this.change(request, (dataset) => {
      if (this.fenceOf(request, request.ns) || this.fenceOf(request, request.to)) {
        fail(
          "IllegalOperation",
          "A sharded collection is renamed or replaced at the cluster's port, not at a member's",
        );
      }
      renameCollection(dataset, request);
      this.rangeDeleter.follow(request.to, undefined);
      this.rangeDeleter.follow(request.ns, request.to);
    });
  }

  dropCollection(request: message.Envelope): MaybePromise<boolean> {
    return this.change(request, (dataset) => {
      const collection = dataset.find(request.ns);
      if (collection) dataset.drop(collection, { request });
      this.rangeDeleter.follow(request.ns, undefined);
      return collection !== undefined;
    });
  }

  createIndexes(request: message.CreateIndexesRequest): MaybePromise<message.CreateIndexesResult> {
    return this.write(request, (context) => buildIndexes(context, request));
  }

  dropIndexes(request: message.Envelope & { names: string[] }): MaybePromise<void> {
    return this.change(request, (dataset) =>
      dropIndexes(dataset, dataset.require(request.ns), request.names, { request }),
    );
  }

  setOwnership(ns: string, ownership: message.Ownership | undefined): void {
    this.ownerships.set(ns, ownership);
  }

  measureRange(request: message.RangeRequest): MaybePromise<{ count: number; bytes: number }> {
    return this.read(request, ({ dataset }) => measureRange(dataset, request));
  }

  splitPoints(request: message.SplitPointsRequest): MaybePromise<Doc[]> {
    return this.read(request, ({ dataset }) => findSplitPoints(dataset, request));
  }

  tenure(): number {
    this.tenureId ??= this.nextId();
    return this.tenureId;
  }

  startDonation(request: message.RangeRequest): MaybePromise<number> {
    // A staged commit tells only the observers that it began with, and only after its publication.
    return this.whenWritable(request, () => {
      const id = this.nextId();
      this.donations.set(id, new Donation(this.dataset, request));
      return id;
    });
  }

  nextDonatedBatch(donation: number): MaybePromise<Batch> {
    return this.newJob({}).run(this.donation(donation).nextBatch());
  }

  nextDonatedChanges(donation: number): MaybePromise<message.RangeChanges> {
    return this.whenWritable({}, () => this.donation(donation).nextChanges());
  }

  endDonation(donation: number): void {
    this.donations.get(donation)?.end();
    this.donations.delete(donation);
  }

  receiveBatch(request: message.RangeRequest & { documents: Batch }): MaybePromise<void> {
    return this.write(request, ({ dataset }) => receiveDocuments(dataset, request, request.documents));
  }

  receiveChanges(request: message.RangeRequest & { changes: message.RangeChanges }): MaybePromise<void> {
    return this.write(request, ({ dataset }) => receiveChanges(dataset, request, request.changes));
  }

  addRangeDeletion(deletion: message.RangeDeletion): MaybePromise<void> {
    return this.commitWhenWritable(() => this.rangeDeleter.add(deletion));
  }

  listRangeDeletions(filter?: message.DeletionFilter): (message.RangeDeletion & { pending: boolean })[] {
    return this.rangeDeleter.tasks.list(filter);
  }

  readyRangeDeletion(id: Binary, immediate: boolean): MaybePromise<void> {
    return this.commitWhenWritable(() => this.rangeDeleter.ready(id, immediate));
  }

  forgetRangeDeletion(id: Binary): MaybePromise<void> {
    return this.commitWhenWritable(() => this.rangeDeleter.forget(id));
  }

  awaitRangeDeletion(id: Binary): MaybePromise<void> {
    return this.rangeDeleter.whenDone(id);
  }

  pin(request: PinRequest): void {
    this.transactions.pin(request);
  }

  transactionHasChanges(id: number): boolean {
    return this.transactions.hasChanges(id);
  }

  listDepartures(id: number): MaybePromise<string[]> {
    return this.newJob({}).run(this.transactions.relayOf(id).listDepartures());
  }

  listArrivals(id: number, keys: readonly string[]): MaybePromise<Arrival[]> {
    return this.newJob({}).run(this.transactions.relayOf(id).listArrivals(keys));
  }

  extractEvents(id: number, keys: readonly string[]): MaybePromise<RelayedEvent[]> {
    return this.newJob({}).run(this.transactions.relayOf(id).extract(keys));
  }

  adoptEvents(id: number, events: readonly RelayedEvent[]): MaybePromise<void> {
    return this.newJob({}).run(this.transactions.relayOf(id).adopt(events));
  }

  measureRetention(): Retention {
    return this.transactions.measureRetention();
  }

  commitTransaction(request: CommitRequest): MaybePromise<boolean> {
    return this.transactions.commit(request);
  }

  prepareTransaction(request: CommitRequest): MaybePromise<boolean> {
    return this.transactions.prepare(request);
  }

  stageTransaction(id: number): MaybePromise<void> {
    return this.commits.stage(id);
  }

  endTransaction(id: number, commits: boolean): MaybePromise<void> {
    return this.transactions.end(id, commits);
  }

  forgetTransaction(): void {
    // Only a set remembers the commits that a failover could undo.
  }

  strandTransaction(id: number, code: number, message: string): void {
    this.commits.strand(id, new DatabaseError(code, message));
  }

  listPreparedTransactions(): MaybePromise<number[]> {
    return this.commits.list();
  }

  hasCommitted(name: TransactionName): boolean {
    return this.commits.hasCommitted(name);
  }

  inspect(request: InspectRequest): Inspection {
    return inspect(this, request);
  }

  validate(request: ValidateRequest): MaybePromise<Validation | undefined> {
    return this.newJob(request).run(validateCollection(this.dataset, request));
  }

  hashCollections(request: HashRequest): MaybePromise<CollectionHash[]> {
    return this.newJob(request).run(hashCollections(this.dataset, request));
  }

  compact(request: CompactRequest): MaybePromise<number | undefined> {
    return this.newJob(request).run(compactCollection(this.dataset, request), this.dataset.commit);
  }

  getParameters(): Doc {
    return this.parameters.all();
  }

  setParameter(name: string, value: Value): Value {
    return this.parameters.set(name, value);
  }

  private *updating(context: Context, request: message.UpdateRequest): Steps<message.ChangeResult> {
    const done = context.fence ? undefined : updatePoint(this, context, request);
    if (done) return done;
    this.activity.counters.update++;
    return yield* update(context, request);
  }

  protected commitWhenWritable(work: () => void): MaybePromise<void> {
    return this.whenWritable({}, () => {
      work();
      this.dataset.commit();
    });
  }

  private fenceOf({ member, routingVersion }: message.Envelope, ns: string): Owned | undefined {
    return member !== undefined && routingVersion === undefined ? this.ownerships.get(ns) : undefined;
  }

  private fenced(context: Context, request: message.Envelope): Context {
    const fence = this.fenceOf(request, request.ns);
    return fence ? { ...context, fence } : context;
  }

  private donation(id: number): Donation {
    return this.donations.get(id) ?? fail("Interrupted", "The migration's copy has been ended");
  }

  private *measure(dataset: Dataset, ns: string): Steps<message.MeasuredCollection | undefined> {
    const collection = dataset.find(ns);
    if (!collection) return undefined;
    const measured = measureCollection(dataset, collection);
    const owned = this.ownerships.get(ns);
    const orphanCount =
      dataset === this.dataset && !this.isSecondary && !collection.hasStrays
        ? yield* countAwaitingDeletion(dataset, collection, owned, this.rangeDeleter)
        : yield* countUnowned(dataset, collection, owned);
    return { ...measured, orphanCount };
  }
}

function* withQuery<T>(context: Context, request: QueryRequest, work: (query: Query) => Steps<T>): Steps<T> {
  const query = new Query(context, request);
  try {
    return yield* work(query);
  } finally {
    query.close();
  }
}
