// Updates that give a document a shard key that another shard owns: a delete and an insert in one transaction.

import { encodeBatch } from "../../base/batch.ts";
import { type DatabaseError, fail } from "../../base/errors.ts";
import type { Doc } from "../../base/values.ts";
import { parseDeleteStatement } from "../../query/query.ts";
import type { Operation } from "./operation.ts";
import type { Route } from "./route.ts";
import { sendRequest } from "./shard-request.ts";
import { ownerOf } from "./targeting.ts";

/** A client on the wire must be able to retry the update safely. An embedded caller never loses its reply. */
export function mayChangeShardKey({ client, session }: Operation): boolean {
  return session.txnNumber !== undefined || client.address === undefined;
}

/** Checks an upsert whose filter led to one shard, and whose document belongs on another. */
export function checkMayUpsertElsewhere(operation: Operation): void {
  if (mayChangeShardKey(operation)) return;
  const remedy = "Must run it in a multi-statement transaction or with retryWrites: true";
  fail("IllegalOperation", `The upsert gives its document a shard key that its filter does not lead to. ${remedy}.`);
}

/** MongoDB moves a document only for a command's sole statement. */
export function checkSoleStatement({ command, client }: Operation): void {
  const statements = command.get("updates") ?? command.get("ops");
  if (client.address === undefined || !Array.isArray(statements) || statements.length === 1) return;
  const subject = "Document shard key value updates that cause the doc to move shards";
  fail("InvalidOptions", `${subject} must be sent with write batch of size 1`);
}

/** `refusal` is the shard's WouldChangeOwningShard. The operation is in a transaction. */
export async function moveDocument(
  operation: Operation,
  route: Route,
  refusal: DatabaseError,
): Promise<{ before: Doc; after: Doc }> {
  const before = refusal.info?.get("preImage") as Doc;
  const after = refusal.info?.get("postImage") as Doc;
  const [donor, recipient] = [ownerOf(route, before), ownerOf(route, after)];
  const filter: Doc = new Map([["_id", new Map([["$eq", before.get("_id") ?? null]])]]);
  await sendRequest("delete", operation, route, donor, parseDeleteStatement({ filter }));
  // The donor has validated the new document.
  const request = { documents: encodeBatch([after]), ordered: true, bypassValidation: true, keepEmptyTimestamps: true };
  const { errors } = await sendRequest("insert", operation, route, recipient, request);
  if (errors.length > 0) throw errors[0].error;
  return { before, after };
}
