// mongosh's `sh.disableBalancing` and its kin update `config.collections` directly. Nothing else there may be changed.
import { andThen, type MaybePromise } from "../../base/pace.ts";
import { parseUpdate } from "../../query/update/parse.ts";
import { compileUpdate } from "../../query/update/update.ts";
import type { ChangeResult, Envelope, UpdateRequest } from "../../shard/messages.ts";
import type { Operation } from "./operation.ts";
import { checkWritable, type Router } from "./router.ts";
import { sendRequest } from "./shard-request.ts";

export const COLLECTIONS_NS = "config.collections";
const SWITCHES = ["noBalance", "enableAutoMerge"];

export function updateSwitches(
  router: Router,
  operation: Operation,
  statement: Omit<UpdateRequest, keyof Envelope>,
): MaybePromise<ChangeResult> {
  const { paths } = compileUpdate(parseUpdate(statement.update, statement.arrayFilters), {
    variables: statement.variables,
  });
  if (statement.upsert || !paths?.every((path) => SWITCHES.includes(path))) checkWritable(COLLECTIONS_NS);
  const route = router.route(operation, COLLECTIONS_NS);
  return andThen(sendRequest("update", operation, route, route.primary, statement), (result) => {
    router.config.reloadEntries();
    return result;
  });
}
