// The connections of a cluster that is open read-only. They refuse each command that would change it.
import { fail } from "../base/errors.ts";
import { Connection } from "./connection.ts";
import type { CheckedCall } from "./dispatch.ts";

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

function changesCluster({ command, call, args }: CheckedCall): boolean {
  const { name } = call.request;
  if (HARMLESS_COMMANDS.has(name)) return false;
  if (command.writes || CHANGING_ACTIONS.has(command.privilege.action)) return true;
  return name === "profile" ? Number(call.value) > 0 : command.writesIf?.(args) === true;
}

export class ReadOnlyConnection extends Connection {
  protected override admit(checked: CheckedCall): void {
    const { cluster, options } = this.service;
    // An answer from the cache would be out of date once a writer has the directory.
    cluster.readOnlyDisk?.verify();
    if (!changesCluster(checked)) return;
    const reason = options.readOnly ? "was opened read-only" : "cannot be written by this user, so it is read-only";
    // The Node.js driver would replace the message of an IllegalOperation with advice on retryable writes.
    fail("UserWritesBlocked", `Cannot run ${checked.call.request.name}: the directory ${options.directory} ${reason}`);
  }
}
