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
  request.ns = destination.ns;
  request.routingVersion = destination.version;
  request.operationId = operation.involve(shard);
  return withConditions(operation, shard, request);
}

/**
 * Adds, in place, the fields that most requests lack. Each field that is added to an object takes time, so the senders of
 * point operations write `ns`, `routingVersion` and `operationId` into their literals, and call only this.
 */
export function withConditions<T extends Envelope>(operation: Operation, shard: Shard, fields: T): T {
  const request: MutableEnvelope = fields;
  const { concerns, retry, snapshot } = operation;
  if (concerns.read?.get("level") === "available") request.routingVersion = undefined;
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
  return fields;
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
