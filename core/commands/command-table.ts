// The command table.
import { assert } from "../base/errors.ts";
import { lazy } from "../base/lazy.ts";
import type { Doc } from "../base/values.ts";
import { loginCommands } from "./access/login.ts";
import { userCommands } from "./access/user-commands.ts";
import { ArgumentParser } from "./arguments.ts";
import { backupCommands } from "./backup.ts";
import { bulkWriteCommands } from "./bulk-write.ts";
import { collectionCommands } from "./collections.ts";
import type { Command, CommandEntry, Commands, CommandTable } from "./command.ts";
import { explainCommands } from "./explain.ts";
import { gridFsCommands } from "./gridfs.ts";
import { handshakeCommands } from "./handshake.ts";
import { indexCommands } from "./indexes.ts";
import { mapReduceCommands } from "./map-reduce.ts";
import { modifyCommands } from "./modify-collection.ts";
import { diagnosticCommands } from "./monitoring/diagnostics.ts";
import { logCommands } from "./monitoring/logs.ts";
import { profileCommands } from "./monitoring/profile.ts";
import { statusCommands } from "./monitoring/server-status.ts";
import { operationCommands } from "./operations.ts";
import { parameterCommands } from "./parameters.ts";
import { planCacheCommands } from "./plan-cache.ts";
import { readCommands, withVariables } from "./reads.ts";
import { applyOpsCommands } from "./replication/apply-ops.ts";
import { defaultCommands } from "./replication/defaults.ts";
import { fsyncCommands } from "./replication/fsync.ts";
import { withRetries } from "./replication/retryable.ts";
import { setCommands } from "./replication/sets.ts";
import { withScripts } from "./scripting.ts";
import { sessionCommands } from "./sessions.ts";
import { balancerCommands } from "./sharding/balancer.ts";
import { chunkCommands } from "./sharding/chunks.ts";
import { placementCommands } from "./sharding/collections.ts";
import { shardCommands } from "./sharding/shards.ts";
import { statisticsCommands } from "./statistics.ts";
import { storageCommands } from "./storage.ts";
import { transactionCommands } from "./transactions.ts";
import { writeCommands } from "./writes.ts";

const FAMILIES: readonly Commands[] = [
  handshakeCommands,
  loginCommands,
  userCommands,
  sessionCommands,
  transactionCommands,
  readCommands,
  writeCommands,
  mapReduceCommands,
  bulkWriteCommands,
  explainCommands,
  collectionCommands,
  modifyCommands,
  indexCommands,
  planCacheCommands,
  statisticsCommands,
  storageCommands,
  backupCommands,
  parameterCommands,
  operationCommands,
  statusCommands,
  diagnosticCommands,
  logCommands,
  profileCommands,
  gridFsCommands,
  placementCommands,
  chunkCommands,
  balancerCommands,
  shardCommands,
  setCommands,
  fsyncCommands,
  defaultCommands,
  applyOpsCommands,
];

/** MongoDB also knows these commands in lower case. */
const LOWER_CASE_TOO = [
  "isMaster",
  "buildInfo",
  "findAndModify",
  "mapReduce",
  "collStats",
  "dbStats",
  "dataSize",
  "listShards",
  "enableSharding",
  "shardCollection",
  "moveChunk",
  "movePrimary",
  "addShard",
  "removeShard",
];

/** Gives every command the same fields in the same order, so that reading one is quick whichever command it is. */
function uniform(command: Command): Command {
  const { openEnded, privilege, runsOn, adminOnly, writes, parameters, prepare, writesIf, run, explain } = command;
  const fields = command.arguments;
  return {
    arguments: fields,
    openEnded,
    privilege,
    runsOn,
    adminOnly,
    writes,
    parameters,
    prepare,
    writesIf,
    run,
    explain,
  };
}

function entryOf(name: string, command: Command): CommandEntry {
  const wrapped = (inner: Command, template?: Doc): Command =>
    uniform(withRetries(name, withScripts(name, withVariables(inner, template), template)));
  return {
    command: wrapped(command),
    parser: new ArgumentParser(command.arguments),
    prepare: (text, args, id) => wrapped({ ...command, run: command.prepare?.(args, id) ?? command.run }, text),
  };
}

export const commandTable = lazy((): CommandTable => {
  const table = new Map();
  for (const [name, command] of FAMILIES.flatMap((family) => Object.entries(family))) {
    const entry = entryOf(name, command);
    assert(!table.has(name), `the command ${name} is defined once`);
    table.set(name, entry);
    if (LOWER_CASE_TOO.includes(name)) table.set(name.toLowerCase(), entry);
  }
  return table;
});
