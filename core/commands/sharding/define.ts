// What the sharding commands have in common: they run on the router, in the admin database.
import type { MaybePromise } from "../../base/pace.ts";
import type { Reply } from "../../base/request.ts";
import type { Literal } from "../../base/values.ts";
import type { Placement } from "../../cluster/placement/placement.ts";
import type { ArgumentTypes, Parsed } from "../arguments.ts";
import { type Call, type Command, command, type Privilege, reply } from "../command.ts";

export type ReplyFields = { readonly [name: string]: Literal };

/** Makes a command ignore unknown fields, as MongoDB's older commands do. */
export function lenient(strict: Command): Command {
  return { ...strict, openEnded: true };
}

/** The handler returns the reply's fields, or with nothing for a bare `ok`. */
export function shardingCommand<Types extends ArgumentTypes>(
  action: string,
  resource: Privilege["resource"],
  types: Types,
  // biome-ignore lint/suspicious/noConfusingVoidType: most handlers only pass on a promise of nothing
  run: (call: Call, args: Parsed<Types>, placement: Placement) => MaybePromise<ReplyFields | void>,
): Command {
  return command({
    arguments: types,
    privilege: { action, resource },
    runsOn: "router",
    adminOnly: true,
    run: async (call, args): Promise<Reply> => reply((await run(call, args, call.cluster.placement)) ?? {}),
  });
}
