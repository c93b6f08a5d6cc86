// Makes capped copies of collections. A copy has the documents in their natural order, and no secondary index.

import { fail } from "../../base/errors.ts";
import { type Doc, MAX_DOCUMENT_BYTES, ObjectId } from "../../base/values.ts";
import { EVERY_DOCUMENT } from "../../query/query.ts";
import { repliesOf } from "../../query/rows/pager.ts";
import { databaseOf } from "../config/namespace.ts";
import { describeCollection, withoutWrites } from "./catalog.ts";
import { TEMPORARY_PREFIX } from "./environment.ts";
import type { Operation } from "./operation.ts";
import { find } from "./reads.ts";
import type { QueryServices } from "./services.ts";
import { SOURCE_BATCH_SIZE } from "./shard-cursor.ts";
import { sendRequest } from "./shard-request.ts";

/** `to` is a new collection of the same database, or `from` itself to convert it. Writes to both wait meanwhile. */
export function copyAsCapped(
  services: QueryServices,
  operation: Operation,
  from: string,
  to: string,
  caps: Doc,
): Promise<void> {
  return withoutWrites(services.router, operation, [from, to], () => copy(services, operation, from, to, caps));
}

async function copy(services: QueryServices, operation: Operation, from: string, to: string, caps: Doc): Promise<void> {
  const { router } = services;
  const { table, primary, version } = router.routeForWrite(operation, from, false);
  if (table) fail(28769, `Can't convert a sharded collection to a capped collection: ${from}`);
  const source =
    (await describeCollection(router, operation, from)) ??
    fail("NamespaceNotFound", `source collection ${from} does not exist`);
  router.routeForWrite(operation, to, false);
  if (to !== from && (await describeCollection(router, operation, to))) fail("NamespaceExists", `${to} already exists`);
  const temporary = { ns: `${databaseOf(from)}.${TEMPORARY_PREFIX}${new ObjectId().toHexString()}`, version };
  const options = new Map([...caps, ...[...source.options].filter(([name]) => name !== "size")]);
  // A conversion adds no document, so change streams see only its rename.
  const fromMigrate = to === from;
  const rows = repliesOf(
    await find(services, operation, from, { query: EVERY_DOCUMENT, batchSize: SOURCE_BATCH_SIZE }),
  );
  try {
    await sendRequest("createCollection", operation, temporary, primary, { options });
    while (!rows.isDone) {
      const { bytes, count } = await rows.next(SOURCE_BATCH_SIZE, MAX_DOCUMENT_BYTES);
      const documents = { bytes, count };
      const request = { documents, ordered: true, bypassValidation: true, keepEmptyTimestamps: true, fromMigrate };
      const { errors } = await sendRequest("insert", operation, temporary, primary, request);
      if (errors.length > 0) throw errors[0].error;
    }
    await sendRequest("renameCollection", operation, temporary, primary, { to, dropTarget: true });
  } catch (error) {
    await primary.send({ kind: "dropCollection", ns: temporary.ns });
    throw error;
  } finally {
    rows.close();
  }
}
