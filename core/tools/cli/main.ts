#!/usr/bin/env node
import { Command } from "commander";
import { description, version } from "../../../package.json";
import { messageOf } from "../../base/errors.ts";
import { defineAdvise } from "./advise.ts";
import { defineBackup, defineCheck, defineRepair } from "./recovery.ts";
import { defineServe } from "./serve.ts";
import { defineStatus } from "./status.ts";
import { defineExport, defineImport, defineMigrate } from "./transfer.ts";

/** Each entry gives a subcommand its arguments, options and action. */
const SUBCOMMANDS: Record<string, (command: Command) => void> = {
  serve: defineServe,
  import: defineImport,
  export: defineExport,
  migrate: defineMigrate,
  backup: defineBackup,
  check: defineCheck,
  repair: defineRepair,
  advise: defineAdvise,
  status: defineStatus,
};

const program = new Command("shardlite").description(description).version(version);
for (const [name, define] of Object.entries(SUBCOMMANDS)) define(program.command(name));
program.parseAsync(process.argv).catch((error: unknown) => {
  console.error(`shardlite: ${messageOf(error)}`);
  process.exitCode = 1;
});
