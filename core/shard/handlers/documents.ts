// Serves the reads and writes of documents. Every point operation passes here, so a handler makes no closure.

import type { MaybePromise } from "../../base/pace.ts";
import type { Value } from "../../base/values.ts";
import type { Selection } from "../../query/query.ts";
import type { Context } from "../context.ts";
import type { Steps } from "../job.ts";
import type { Member } from "../member.ts";
import type * as message from "../messages.ts";
import { prepareAggregation } from "../read/aggregate.ts";
import { countMatches, distinctValues } from "../read/find.ts";
import { Query } from "../read/query.ts";
import type { DocumentCalls, Handlers } from "../requests.ts";
import { remove, update } from "../write/change.ts";
import { insert } from "../write/insert.ts";

export const DOCUMENT_HANDLERS: Handlers<DocumentCalls> = {
  find: ({ member }, request, snapshot) => member.query(request, snapshot, startFind),
  aggregate: ({ member }, request, snapshot) => member.query(request, snapshot, startAggregate),
  count: ({ member }, request, snapshot) => member.query(request, snapshot, startCount),
  distinct: ({ member }, request, snapshot) => member.query(request, snapshot, startDistinct),
  insert: ({ member }, request) => member.write(request, inserting),
  update: ({ member }, request) => member.write(request, updating),
  delete: ({ member }, request) => member.write(request, deleting),
};

function startFind(member: Member, context: Context, request: message.FindRequest): MaybePromise<message.CursorBatch> {
  member.activity.counters.query++;
  return member.cursors.find(context, request);
}

function startAggregate(
  member: Member,
  context: Context,
  request: message.AggregateRequest,
): MaybePromise<message.CursorBatch> {
  member.activity.counters.command++;
  const { query, open } = prepareAggregation(context, request);
  return context.job.run(member.cursors.start(query, open, request));
}

function startCount(member: Member, context: Context, request: message.CountRequest): MaybePromise<number> {
  member.activity.counters.command++;
  return context.job.run(withQuery(context, request, countMatches));
}

function startDistinct(member: Member, context: Context, request: message.DistinctRequest): MaybePromise<Value[]> {
  member.activity.counters.command++;
  return context.job.run(withQuery(context, request, (query) => distinctValues(query, request.path)));
}

function inserting(member: Member, context: Context, request: message.InsertRequest): Steps<message.InsertResult> {
  member.activity.counters.insert += request.documents.count;
  return insert(fenced(member, context, request), request);
}

function updating(member: Member, context: Context, request: message.UpdateRequest): Steps<message.ChangeResult> {
  member.activity.counters.update++;
  return update(fenced(member, context, request), request);
}

function deleting(member: Member, context: Context, request: message.DeleteRequest): Steps<message.ChangeResult> {
  member.activity.counters.delete++;
  return remove(fenced(member, context, request), request);
}

function fenced(member: Member, context: Context, request: message.Envelope): Context {
  const fence = member.fenceOf(request, request.ns);
  return fence ? { ...context, fence } : context;
}

function* withQuery<T>(
  context: Context,
  request: message.Envelope & Selection,
  work: (query: Query) => Steps<T>,
): Steps<T> {
  const query = new Query(context, request, request.query);
  try {
    return yield* work(query);
  } finally {
    query.close();
  }
}
