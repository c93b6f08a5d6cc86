import { Command } from "commander";
import { description, version } from "../../package.json";
import { defineExport } from "./export.ts";
import { defineImport } from "./import.ts";
import { defineMigrate } from "./migrate.ts";
import { defineServe } from "./serve.ts";

/** Each entry gives a subcommand its arguments, options and action. */
const SUBCOMMANDS: Record<string, (command: Command) => void> = {
  serve: defineServe,
  import: defineImport,
  export: defineExport,
  migrate: defineMigrate,
};

export async function runProgram(argv: string[]): Promise<void> {
  const program = new Command("shardlite").description(description).version(version);
  for (const [name, define] of Object.entries(SUBCOMMANDS)) define(program.command(name));
  await program.parseAsync(argv);
}
