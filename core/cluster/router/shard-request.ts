// Completes a request to a shard with what the operation implies: routing version, time limit, session and concerns.
import type { MaybePromise } from "../../base/pace.ts";
import type { ReplyTo, RequestKind, Shard, ShardCalls, ShardRequest } from "../../replication/shard.ts";
import type { Envelope } from "../../shard/messages.ts";
import type { MutableEnvelope, Operation } from "./operation.ts";
import type { RetryableWrite } from "./retryable-write.ts";
import type { Destination } from "./route.ts";

/** A request's fields without the namespace, which comes from its destination. */
export type OwnFields<Fields> = Fields extends unknown ? Omit<Fields, "ns"> : never;

/** Adds the operation's fields to `fields` in place, and returns that object. */
export function shardRequest<T extends object>(
  operation: Operation,
  destination: Destination,
  shard: Shard,
  fields: T,
): T & Envelope {
  const request = fields as T & MutableEnvelope;
  const { concerns, retry, snapshot } = operation;
  const seesOrphans = concerns.read !== undefined && concerns.read.get("level") === "available";
  request.ns = destination.ns;
  request.routingVersion = seesOrphans ? undefined : destination.version;
  request.operationId = operation.involve(shard);
  // Each field that is added takes time, so those that most requests lack are left out.
  const maxTimeMs = operation.remainingMs();
  if (maxTimeMs !== undefined) request.maxTimeMs = maxTimeMs;
  if (operation.client.member) request.member = operation.client.member.id;
  if (retry) numberStatement(request, shard, operation, retry);
  if (snapshot) snapshot.direct(request, shard, operation);
  else if (operation.endsWithClient && (concerns.readPreference || concerns.read)) {
    // Only a command that just reads may go to a secondary, or see an older state.
    request.readPreference = concerns.readPreference;
    request.readConcern = concerns.read;
  }
  return request;
}

/** Sends a request that is made of `fields` in place: the caller gives that object up. */
export function sendRequest<K extends RequestKind>(
  kind: K,
  operation: Operation,
  destination: Destination,
  shard: Shard,
  fields: OwnFields<ShardCalls[K]["fields"]> & object,
): MaybePromise<ReplyTo<K>> {
  const request: MutableEnvelope & { kind?: K } = shardRequest<object>(operation, destination, shard, fields);
  request.kind = kind;
  return shard.send(request as ShardRequest<K>);
}

/** Leaves `fields` as they are, for a request that goes to several shards. */
export const sendCopy: typeof sendRequest = (kind, operation, destination, shard, fields) =>
  // A copy made by spreading would take microseconds for each added field.
  sendRequest(kind, operation, destination, shard, Object.assign({}, fields));

function numberStatement(request: MutableEnvelope, shard: Shard, operation: Operation, retry: RetryableWrite): void {
  const isRecorded = retry.stmtId !== undefined && !operation.snapshot;
  request.lsid = isRecorded ? operation.session.id : undefined;
  request.txnNumber = isRecorded ? operation.session.txnNumber : undefined;
  request.stmtId = isRecorded ? retry.stmtId : undefined;
  request.stmtIds ??= retry.stmtIds;
  retry.noteShard(shard);
}
