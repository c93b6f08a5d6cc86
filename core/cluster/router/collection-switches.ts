// mongosh's `sh.disableBalancing` and its kin update `config.collections` directly. Nothing else there may be changed.

import { andThen, type MaybePromise } from "../../base/pace.ts";
import type { UpdateStatement } from "../../query/query.ts";
import type { ChangeResult } from "../../shard/messages.ts";
import type { Operation } from "./operation.ts";
import { checkWritable, type Router } from "./router.ts";
import { sendRequest } from "./shard-request.ts";

export const COLLECTIONS_NS = "config.collections";
const SWITCHES = ["noBalance", "enableAutoMerge"];

export function updateSwitches(
  router: Router,
  operation: Operation,
  statement: UpdateStatement,
): MaybePromise<ChangeResult> {
  const paths = statement.update.kind === "operators" ? statement.update.paths : undefined;
  if (statement.upsert || !paths?.every((path) => SWITCHES.includes(path))) checkWritable(COLLECTIONS_NS);
  const route = router.route(operation, COLLECTIONS_NS);
  return andThen(sendRequest("update", operation, route, route.primary, statement), (result) => {
    router.config.reloadEntries();
    return result;
  });
}
