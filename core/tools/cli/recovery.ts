// The commands that check, copy and salvage a database.

import type { Command } from "commander";
import { counted } from "../../base/display/figures.ts";
import { doc } from "../../base/values.ts";
import { Cluster } from "../../cluster/cluster.ts";
import { checkDirectory } from "../../cluster/recovery/check.ts";
import { CACHE_SIZE_MB, ClosedDirectory } from "../../cluster/recovery/closed-directory.ts";
import { repairDirectory } from "../../cluster/recovery/repair.ts";
import type { BackupResult } from "../../shard/stores/backup.ts";
import { isAddress } from "../transfer/locations.ts";
import { connect } from "../transfer/remote.ts";
import { examples, runReporting } from "./terminal.ts";

export async function backUp(location: string, destination: string): Promise<BackupResult> {
  if (destination.includes("://")) throw new Error("The destination of a backup is a directory");
  if (isAddress(location)) {
    const client = await connect(location);
    return client.backup(destination).finally(() => client.close());
  }
  const cluster = await Cluster.open({ directory: location, readOnly: true, cacheSizeMB: CACHE_SIZE_MB }, doc());
  return cluster.backup(destination).finally(() => cluster.close());
}

function check(directory: string): Promise<void> {
  return runReporting(async (reporter) => {
    const { stores, pages, documents, problems } = await checkDirectory(new ClosedDirectory(directory), reporter);
    const amounts = `${counted(stores, "store")}, ${counted(pages, "page")} and ${counted(documents, "document")}`;
    if (problems.length === 0) return [`${directory} is sound: checked ${amounts}.`];
    const remedy = "Restore a backup, or salvage the rest with `shardlite repair`.";
    return [`${directory} is damaged: ${counted(problems.length, "problem")}. ${remedy}`];
  });
}

function repair(directory: string, destination: string): Promise<void> {
  return runReporting(async (reporter) => {
    const { documents, losses } = await repairDirectory(new ClosedDirectory(directory), destination, reporter);
    // A shard that lost its latest writes may no longer fit the config store.
    const { problems } = await checkDirectory(new ClosedDirectory(destination), reporter);
    const count = losses.length + problems.length;
    const outcome = count === 0 ? "Nothing was lost." : `Not all could be saved: ${counted(count, "loss", "losses")}.`;
    return [`Salvaged ${counted(documents, "document")} into ${destination}. ${outcome}`];
  });
}

function backup(location: string, destination: string): Promise<void> {
  return runReporting(async () => {
    const { bytes } = await backUp(location, destination);
    return [`Wrote a backup of ${(bytes / 2 ** 20).toFixed(1)} MiB to ${destination}.`];
  });
}

export function defineCheck(command: Command): void {
  command
    .description("look for damage in a directory that is not open, and change nothing")
    .argument("<directory>", "the database")
    .addHelpText("after", examples(["check ./data"], "damage was found"))
    .action(check);
}

export function defineRepair(command: Command): void {
  command
    .description("salvage a damaged directory into a new one, and say what was lost")
    .argument("<directory>", "the damaged database, which is not changed")
    .argument("<destination>", "a new or empty directory")
    .addHelpText("after", examples(["repair ./data ./salvaged"], "something was lost"))
    .action(repair);
}

export function defineBackup(command: Command): void {
  command
    .description("copy one moment of a whole cluster into a new directory")
    .argument("<location>", "a directory that is not open, or the mongodb:// address of a Shardlite server")
    .argument("<destination>", "a new or empty directory")
    .addHelpText(
      "after",
      examples(["backup ./data ./backups/monday", "backup mongodb://localhost:27017 ./backups/monday"]),
    )
    .action(backup);
}
