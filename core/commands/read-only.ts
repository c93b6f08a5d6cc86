// The connections of a cluster that is open read-only. They refuse each command that would change it.
import { fail } from "../base/errors.ts";
import type { MaybePromise } from "../base/pace.ts";
import type { Reply, Request } from "../base/request.ts";
import type { CommandTable, PreparedCommand } from "./command.ts";
import { Connection } from "./connection.ts";
import type { CommandRequest } from "./request.ts";

/** The commands with these privileges change the cluster without taking a write concern. */
const CHANGING_ACTIONS: ReadonlySet<string> = new Set([
  "addShard",
  "cleanupOrphaned",
  "clearJumboFlag",
  "compact",
  "configureQueryAnalyzer",
  "enableSharding",
  "moveChunk",
  "moveCollection",
  "refineCollectionShardKey",
  "removeShard",
  "replSetConfigure",
  "replSetResizeOplog",
  "replSetStateChange",
  "reshardCollection",
  "setDefaultRWConcern",
  "splitChunk",
  "unshardCollection",
]);
/** These commands change nothing, although their privilege or their write concern suggests it. */
const HARMLESS_COMMANDS: ReadonlySet<string> = new Set([
  "balancerCollectionStatus",
  "commitTransaction",
  "shardDrainingStatus",
]);

function changesCluster(commands: CommandTable, { name, text, prepared }: CommandRequest<PreparedCommand>): boolean {
  const entry = commands.get(name);
  if (!entry || HARMLESS_COMMANDS.has(name)) return false;
  const { command, parser } = entry;
  if (command.writes || CHANGING_ACTIONS.has(command.privilege.action)) return true;
  if (name === "profile") return Number(text.get(name)) > 0;
  if (!command.writesIf) return false;
  const args = prepared?.args ?? parser.parse(text, name, () => undefined);
  return command.writesIf(args);
}

export class ReadOnlyConnection extends Connection {
  override run(request: Request, mayWait?: boolean): MaybePromise<Reply> {
    const { cluster, options, commands } = this.service;
    if (cluster.closing !== undefined) return super.run(request, mayWait);
    // An answer from the cache would be out of date once a writer has the directory.
    cluster.readOnlyDisk?.verify();
    const checked = this.prepare(request);
    if (changesCluster(commands, checked)) {
      const reason = options.readOnly ? "was opened read-only" : "cannot be written by this user, so it is read-only";
      // The Node.js driver would replace the message of an IllegalOperation with advice on retryable writes.
      fail("UserWritesBlocked", `Cannot run ${checked.name}: the directory ${options.directory} ${reason}`);
    }
    return super.run(request, mayWait);
  }
}
