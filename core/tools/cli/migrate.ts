import type { Command } from "commander";
import { counted } from "../../base/display/figures.ts";
import type { Migrated } from "../migrate/copy.ts";
import { type MigrateOptions, migrate } from "../migrate/migrate.ts";
import { integerOption, nameList } from "./arguments.ts";
import { examples, runReporting } from "./terminal.ts";

const EXAMPLES = [
  "migrate ./data mongodb://localhost:27017",
  "migrate mongodb://localhost:27017 ./copy --only shop,cities.zips",
];

function summaryOf({ namespace, isView, documents, indexes, chunks }: Migrated): string {
  const parts = [
    isView ? "a view" : counted(documents, "document"),
    indexes && counted(indexes, "secondary index", "secondary indexes"),
    chunks && counted(chunks, "chunk"),
  ];
  return `Copied and verified ${namespace}: ${parts.filter(Boolean).join(", ")}.`;
}

export function defineMigrate(command: Command): void {
  command
    .description("copy documents, indexes, options, shard keys, chunks and zones to or from MongoDB, and verify them")
    .argument("<from>", "a directory or a mongodb:// address; nothing should write to it meanwhile")
    .argument("<to>", "a directory, made if need be, or a mongodb:// address")
    .option("--only <namespaces>", "only these databases and collections", (text: string, earlier: string[] = []) => [
      ...earlier,
      ...nameList(text),
    ])
    .option("--resume", "go on with a migration that was interrupted")
    .option("--drop", "replace the collections that the target already has, each once its copy is verified")
    .option("--shards <count>", "how many shards a new directory gets; by default the source's", integerOption(1))
    .addHelpText("after", examples(EXAMPLES, "some collections are not complete"))
    .action((from: string, to: string, options: MigrateOptions) =>
      runReporting(async (reporter) => (await migrate(from, to, options, reporter)).map(summaryOf)),
    );
}
