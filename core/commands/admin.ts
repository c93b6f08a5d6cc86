// Defines the commands of the admin database, which differ only in their action, their arguments and their handler.
import type { MaybePromise } from "../base/pace.ts";
import type { Literal } from "../base/values.ts";
import type { ConfigStore } from "../cluster/config/config-store.ts";
import type { PlacementCall } from "../cluster/placement/placement.ts";
import type { ArgumentTypes, Parsed } from "./arguments.ts";
import { type Call, type Command, command, type Resource, reply } from "./command.ts";

export type ReplyFields = { readonly [name: string]: Literal };

export interface ShardingCall extends Call, PlacementCall {
  readonly config: ConfigStore;
}

/** The handler returns the reply's fields, or nothing for a bare `ok`. */
type DefineShardingCommand = <Types extends ArgumentTypes>(
  action: string,
  types: Types,
  // biome-ignore lint/suspicious/noConfusingVoidType: most handlers only pass on a promise of nothing
  run: (call: ShardingCall, args: Parsed<Types>) => MaybePromise<ReplyFields | void>,
) => Command;

/** Defines a command that needs the privilege action on the cluster. */
export function adminCommand<Types extends ArgumentTypes>(
  action: string,
  types: Types,
  run: Command<Types>["run"],
): Command {
  return command({ arguments: types, privilege: { action, resource: "cluster" }, adminOnly: true, run });
}

/** Defines an admin command that acts on the member whose port it came by. */
export const memberCommand: typeof adminCommand = (action, types, run) => ({
  ...adminCommand(action, types, run),
  runsOn: "member",
});

/** Defines a sharding command that acts on the whole cluster. */
export const onCluster = shardingCommand("cluster");
/** Defines a sharding command whose value is a collection's full name. */
export const onCollection = shardingCommand("namespace");

/** Makes a command ignore unknown fields, as MongoDB's older commands do. */
export function lenient(strict: Command): Command {
  return { ...strict, openEnded: true };
}

function shardingCommand(resource: Resource): DefineShardingCommand {
  return (action, types, run) => ({
    ...adminCommand(action, types, async (call, args) => {
      const { cluster, router } = call;
      return reply((await run({ ...call, placement: cluster.placement, config: router.config }, args)) ?? {});
    }),
    privilege: { action, resource },
    runsOn: "router",
  });
}
