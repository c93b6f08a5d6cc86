// The handler of each request that a member serves. documents.ts has those that read and write documents.
import { DatabaseError, fail } from "../../base/errors.ts";
import * as catalog from "../data/catalog.ts";
import type { Dataset } from "../data/dataset.ts";
import { inspect } from "../inspection.ts";
import type { Steps } from "../job.ts";
import type { Member } from "../member.ts";
import type { MeasuredCollection, RenameRequest } from "../messages.ts";
import { Donation } from "../ranges/donation.ts";
import { findSplitPoints, measureRange } from "../ranges/range-records.ts";
import { countAwaitingDeletion, countUnowned } from "../ranges/range-tasks.ts";
import { receiveChanges, receiveDocuments } from "../ranges/reception.ts";
import { explain } from "../read/explain.ts";
import type { CatalogCalls, Handlers, MemberCalls, RangeCalls, TransactionCalls } from "../requests.ts";
import { hashCollections } from "../upkeep/hash.ts";
import { validateCollection } from "../upkeep/validate.ts";
import { buildIndexes } from "../write/index-rebuild.ts";
import { countInsertable } from "../write/insert.ts";
import { DOCUMENT_HANDLERS } from "./documents.ts";

const CATALOG_HANDLERS: Handlers<CatalogCalls> = {
  listCollections: ({ member }, { db }) =>
    [...member.dataset.collections]
      .filter(({ ns }) => db === undefined || ns.startsWith(`${db}.`))
      .map((collection) => collection.info()),
  describeCollection: ({ member }, request, snapshot) =>
    member.contextOf(request, snapshot).dataset.find(request.ns)?.info(),
  collectionStats({ member }, request, snapshot) {
    const { job, dataset } = member.contextOf(request, snapshot);
    return job.run(measure(member, dataset, request.ns));
  },
  createCollection({ member }, request) {
    const { ns, options, uuid } = request;
    return member.change(request, (data) => catalog.addCollection(data, ns, { request }, options, uuid).info());
  },
  modifyCollection: ({ member }, request) => member.change(request, (data) => catalog.modifyCollection(data, request)),
  renameCollection: ({ member }, request) => member.change(request, (data) => rename(member, data, request)),
  dropCollection: ({ member }, request) =>
    member.change(request, (dataset) => {
      const collection = dataset.find(request.ns);
      if (collection) dataset.drop(collection, { request });
      member.rangeDeleter.follow(request.ns, undefined);
      return collection !== undefined;
    }),
  createIndexes: ({ member }, request) => member.write(request, (_, context) => buildIndexes(context, request)),
  dropIndexes: ({ member }, request) =>
    member.change(request, (data) => catalog.removeIndexes(data, data.require(request.ns), request.names, { request })),
};

const RANGE_HANDLERS: Handlers<RangeCalls> = {
  setOwnership: ({ member }, { ns, ownership }) => member.ownerships.set(ns, ownership),
  measureRange({ member }, request) {
    const { job, dataset } = member.contextOf(request);
    return job.run(measureRange(dataset, request));
  },
  splitPoints({ member }, request) {
    const { job, dataset } = member.contextOf(request);
    return job.run(findSplitPoints(dataset, request));
  },
  term({ member }) {
    member.term ??= member.nextId();
    return member.term;
  },
  // A staged commit tells only the observers that it began with, and only after its publication.
  startDonation: ({ member }, request) =>
    member.whenWritable(request, () => {
      const id = member.nextId();
      member.donations.set(id, new Donation(member.dataset, request));
      return id;
    }),
  nextDonatedBatch: ({ member }, { donation }) => member.newJob({}).run(donationOf(member, donation).nextBatch()),
  nextDonatedChanges: ({ member }, { donation }) =>
    member.whenWritable({}, () => donationOf(member, donation).nextChanges()),
  endDonation: ({ member }, { donation }) => member.endDonation(donation),
  receiveBatch: ({ member }, request) =>
    member.write(request, (_, { dataset }) => receiveDocuments(dataset, request, request.documents)),
  receiveChanges: ({ member }, request) =>
    member.write(request, (_, { dataset }) => receiveChanges(dataset, request, request.changes)),
  addRangeDeletion: ({ member }, { deletion }) => member.commitWhenWritable(() => member.rangeDeleter.add(deletion)),
  listRangeDeletions: ({ member }, filter) => member.rangeDeleter.tasks.list(filter),
  readyRangeDeletion: ({ member }, { id, immediate }) =>
    member.commitWhenWritable(() => member.rangeDeleter.ready(id, immediate)),
  forgetRangeDeletion: ({ member }, { id }) => member.commitWhenWritable(() => member.rangeDeleter.forget(id)),
  awaitRangeDeletion: ({ member }, { id }) => member.rangeDeleter.whenDone(id),
};

const TRANSACTION_HANDLERS: Handlers<TransactionCalls> = {
  openSnapshot: ({ member }, request) => member.transactions.openSnapshot(request),
  transactionHasChanges: ({ member }, { id }) => member.transactions.hasChanges(id),
  listDepartures: ({ member }, { id }) => member.newJob({}).run(member.transactions.relayOf(id).listDepartures()),
  listArrivals: ({ member }, { id, keys }) => member.newJob({}).run(member.transactions.relayOf(id).listArrivals(keys)),
  extractEvents: ({ member }, { id, keys }) => member.newJob({}).run(member.transactions.relayOf(id).extract(keys)),
  adoptEvents: ({ member }, { id, events }) => member.newJob({}).run(member.transactions.relayOf(id).adopt(events)),
  measureRetention: ({ member }) => member.transactions.measureRetention(),
  commitTransaction: ({ member }, request) => member.transactions.commit(request),
  prepareTransaction: ({ member }, request) => member.transactions.prepare(request),
  stageTransaction: ({ member }, { id }) => member.commits.stage(id),
  awaitStagedCommit: ({ member }) => member.awaitStagedCommit(),
  endTransaction: ({ member }, { id, commits }) => member.transactions.end(id, commits),
  listPreparedTransactions: ({ member }) => member.commits.list(),
  suspendTransaction: ({ member }, { id, code, message }) =>
    member.commits.suspend(id, new DatabaseError(code, message)),
  hasCommitted: ({ member }, { name }) => member.commits.hasCommitted(name),
};

export const MEMBER_HANDLERS: Handlers<MemberCalls> = {
  ...DOCUMENT_HANDLERS,
  ...CATALOG_HANDLERS,
  ...RANGE_HANDLERS,
  ...TRANSACTION_HANDLERS,
  getMore({ member }, request) {
    member.activity.counters.getmore++;
    const job = member.newJob(request);
    return job.run(member.cursors.getMore(job, request));
  },
  killCursor: ({ member }, { cursorId }) => member.cursors.kill(cursorId),
  listCursors: ({ member }) => member.cursors.list(),
  explain({ member }, request, snapshot) {
    const context = member.contextOf(request, snapshot);
    return context.job.run(explain(context, request));
  },
  checkInsert: ({ member }, request) => countInsertable(member.contextOf(member.ownerships.renew(request)), request),
  sync: ({ member }) => member.dataset.store.sync(),
  validate: ({ member }, request) => member.newJob(request).run(validateCollection(member.dataset, request)),
  hashCollections: ({ member }, request) => member.newJob(request).run(hashCollections(member.dataset, request)),
  compact: ({ member }, request) =>
    member.newJob(request).run(catalog.compactCollection(member.dataset, request), member.dataset.commit),
  interrupt: ({ member }, { operationId }) => member.interrupt(operationId),
  inspect: ({ member }, request) => inspect(member, request),
  getParameters: ({ member }) => member.parameters.all(),
  setParameter: ({ member }, { name, value }) => member.parameters.set(name, value),
};

function rename(member: Member, dataset: Dataset, request: RenameRequest): void {
  if (member.fenceOf(request, request.ns) || member.fenceOf(request, request.to)) {
    fail("IllegalOperation", "A sharded collection is renamed or replaced at the cluster's port, not at a member's");
  }
  catalog.changeNamespace(dataset, request);
  member.rangeDeleter.follow(request.to, undefined);
  member.rangeDeleter.follow(request.ns, request.to);
}

function* measure(member: Member, dataset: Dataset, ns: string): Steps<MeasuredCollection | undefined> {
  const collection = dataset.find(ns);
  if (!collection) return undefined;
  const measured = catalog.measureCollection(dataset, collection);
  const owned = member.ownerships.get(ns);
  const orphanCount =
    dataset === member.dataset && !member.isSecondary && !collection.hasUntrackedOrphans
      ? yield* countAwaitingDeletion(dataset, collection, owned, member.rangeDeleter.tasks)
      : yield* countUnowned(dataset, collection, owned);
  return { ...measured, orphanCount };
}

function donationOf({ donations }: Member, id: number): Donation {
  return donations.get(id) ?? fail("Interrupted", "The migration's copy has been ended");
}
