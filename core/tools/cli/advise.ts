// The `advise` command, which ranks shard keys and writes the reports.
import type { Command } from "commander";
import { jsonLines } from "../../base/display/text.ts";
import type { Doc } from "../../base/values.ts";
import { MAX_CHUNK_SIZE_MB } from "../../cluster/config/settings-validator.ts";
import { type AdviseOptions, advise, DEFAULT_SHARDS } from "../advise/advise.ts";
import { reportFor } from "../advise/report.ts";
import { DEFAULT_SAMPLE } from "../advise/sample.ts";
import { scriptFor, summaryLines } from "../advise/summary.ts";
import { Outputs } from "../export/output.ts";
import { STANDARD_STREAM } from "../readers/input.ts";
import { addReadOptions, integerOption, keyPattern } from "./arguments.ts";
import { examples, runReporting } from "./terminal.ts";

interface Options extends AdviseOptions {
  readonly json?: boolean;
  readonly html?: string;
  readonly script?: string;
  readonly overwrite?: boolean;
}

const EXAMPLES = [
  "advise orders.csv --html report.html",
  "advise orders.json --key customer,placedAt --key _id:hashed --queries profile.json --shards 4",
  "advise ./data shop.orders --json",
];
const MAX_SHARDS = 1000;
/** Of proposed keys, the terminal explains only the best. */
const EXPLAINED_PROPOSALS = 3;

function run(location: string, namespace: string | undefined, options: Options): Promise<void> {
  return runReporting(async (reporter) => {
    const { json, html, script, overwrite, key } = options;
    const paths = [html, script].filter((path) => path !== undefined);
    if (paths.includes(STANDARD_STREAM)) throw new Error("--html and --script take the name of a file");
    const inputs = [location, options.queries].filter((path) => path !== undefined);
    const advice = await Outputs.produce({ paths, inputs, overwrite }, async (outputs) => {
      const found = await advise(location, namespace, options, reporter);
      const [best] = found.keys;
      if (html !== undefined) await outputs.write(html, () => [reportFor(found)]);
      if (script !== undefined && best.score > 0) await outputs.write(script, () => [scriptFor(best)]);
      return found;
    });
    if (script !== undefined && advice.keys[0].score === 0)
      throw new Error("No key can be used, so there is no script");
    if (json) return jsonLines(advice);
    return [...summaryLines(advice, key?.length ?? EXPLAINED_PROPOSALS), ...paths.map((path) => `Wrote ${path}.`)];
  });
}

export function defineAdvise(command: Command): void {
  const addKey = (text: string, earlier: Doc[] = []): Doc[] => [...earlier, keyPattern("hashed")(text)];
  command
    .description("try shard keys on your data and queries, and rank them")
    .argument("<source>", "a file that import can read; or a directory or a mongodb:// address")
    .argument("[namespace]", "DATABASE.COLLECTION, after a directory or an address")
    .option("--key <key>", "a key to try, as in state,city or _id:hashed; repeatable; else keys are proposed", addKey)
    .option("--queries <file>", "filters, commands, profiler entries or log lines, as JSON")
    .option(
      "--shards <count>",
      `how many shards; by default the cluster's, or ${DEFAULT_SHARDS}`,
      integerOption(2, MAX_SHARDS),
    )
    .option("--chunk-size <megabytes>", "the chunk size, for telling jumbo chunks", integerOption(1, MAX_CHUNK_SIZE_MB))
    .option("--order-by <field>", "the field that tells which documents are newest; by default the last are")
    .option("--sample <count>", "the most documents to examine closely", integerOption(100), DEFAULT_SAMPLE)
    .option("--as <namespace>", "the collection's name in the queries and the script")
    .option("--json", "print the advice as JSON")
    .option("--html <file>", "also write a report with charts")
    .option("--script <file>", "also write a mongosh script that shards by the best key")
    .option("--overwrite", "replace files that exist");
  addReadOptions(command)
    .addHelpText("after", examples(EXAMPLES, "some rows or queries could not be read"))
    .action(run);
}
