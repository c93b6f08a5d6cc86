// Completes a request to a shard with what the operation implies: routing version, time limit, session and concerns.
import type { Shard } from "../../replication/shard.ts";
import type { Envelope } from "../../shard/messages.ts";
import type { MutableEnvelope, Operation } from "./operation.ts";
import type { RetryableWrite } from "./retryable-write.ts";
import type { Destination } from "./route.ts";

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
  request.member = operation.client.member?.id;
  request.operationId = operation.involve(shard);
  request.maxTimeMs = operation.remainingMs();
  if (retry) numberStatement(request, shard, operation, retry);
  if (snapshot) snapshot.direct(request, shard, operation);
  else if (operation.endsWithClient && (concerns.readPreference || concerns.read)) {
    // Only a command that just reads may go to a secondary, or see an older state.
    request.readPreference = concerns.readPreference;
    request.readConcern = concerns.read;
  }
  return request;
}

/** Leaves `fields` as they are, for a request that goes to several shards. */
export function copiedShardRequest<T extends object>(
  operation: Operation,
  destination: Destination,
  shard: Shard,
  fields: T,
): T & Envelope {
  // A copy made by spreading would take microseconds for each added field.
  return shardRequest(operation, destination, shard, Object.assign({}, fields));
}

function numberStatement(request: MutableEnvelope, shard: Shard, operation: Operation, retry: RetryableWrite): void {
  const isRecorded = retry.stmtId !== undefined && !operation.snapshot;
  request.lsid = isRecorded ? operation.session.id : undefined;
  request.txnNumber = isRecorded ? operation.session.txnNumber : undefined;
  request.stmtId = isRecorded ? retry.stmtId : undefined;
  request.stmtIds ??= retry.stmtIds;
  retry.noteShard(shard);
}
