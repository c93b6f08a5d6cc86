// The advice for a terminal, and as a script for mongosh.
import { byteSize, counted, percent, whole } from "../../base/display/figures.ts";
import { jsonLines, shorten, tableLines, textBar } from "../../base/display/text.ts";
import type { Advice, KeyAdvice } from "./types.ts";
import { busiest, faultsOf } from "./verdict.ts";

const MARKS = { bad: "✗", warning: "!", good: "✓" };
const BAR_WIDTH = 16;

export const PRESPLIT_NOTE =
  "`shardlite import --shard-key` makes these chunks, and so does the script. By shardCollection alone, a ranged key " +
  "starts as one chunk, which the balancer spreads only as it outgrows the chunk size.";

export function headline({ documents, bytes, shards, queries }: Advice): string {
  const reads = queries > 0 ? `, with ${counted(queries, "query", "queries")}` : "";
  return `${counted(documents, "document")} (${byteSize(bytes)}) on ${shards} shards${reads}`;
}

export function recommendation({ keys: [best] }: Advice): string {
  if (best.score === 0) return "None of these keys can be used.";
  const faults = faultsOf(best).filter(({ level }) => level === "bad");
  if (faults.length === 0) return `The best key is ${best.name}.`;
  return `No key tried is free of faults. The best is ${best.name}: ${faults.map(({ title }) => title).join(", ")}.`;
}

function rankingRow(key: KeyAdvice, at: number): string[] {
  const figures = [
    percent(busiest(key, "share").share),
    percent(busiest(key, "newestWritesShare").newestWritesShare),
    whole(key.distinctValues),
    whole(key.jumboChunks),
    key.targeting ? percent(key.targeting.oneShard) : "-",
  ];
  const faults = faultsOf(key).map(({ title }) => title);
  const shown = figures.map((figure) => (key.score > 0 ? figure : "-"));
  return [`${at + 1}`, shorten(key.name, 48), `${key.score}`, ...shown, faults.slice(0, 2).join(", ")];
}

function details(key: KeyAdvice, at: number): string[] {
  const rows = key.distribution.map(({ shard, share, documents, newestWritesShare, range }) => [
    shard,
    textBar(share, BAR_WIDTH),
    percent(share),
    whole(documents),
    percent(newestWritesShare),
    shorten(range?.text ?? "no chunk", 60),
  ]);
  const table = key.score > 0 ? tableLines([["", "", "Data", "Documents", "Newest", "Chunk"], ...rows], [2, 3, 4]) : [];
  const reasons = key.reasons.map(({ level, title, text }) => `${MARKS[level]} ${title}: ${text}`);
  return ["", `${at + 1}. ${key.name}, score ${key.score}`, ...[...reasons, ...table].map((line) => `   ${line}`)];
}

/** Ranks all the keys, and explains the first `explained`. */
export function summaryLines(advice: Advice, explained: number): string[] {
  const header = ["#", "Key", "Score", "Fullest", "Hottest", "Values", "Jumbo", "1 shard", "Faults"];
  return [
    `${advice.source}: ${headline(advice)}`,
    "",
    ...tableLines([header, ...advice.keys.map(rankingRow)], [0, 2, 3, 4, 5, 6, 7]),
    "",
    "Fullest, Hottest: one shard's share of the data, and of the newest writes. 1 shard: queries that go to only one.",
    ...advice.keys.slice(0, explained).flatMap(details),
    "",
    ...advice.notes,
    "`shardlite import --shard-key` makes the chunks as shown. --script writes the best key's for mongosh.",
    "",
    recommendation(advice),
  ];
}

/** Names and values appear only inside string literals. */
export function scriptFor({ commands }: KeyAdvice): string {
  const literals = commands.map((command) => `  ${jsonLines(JSON.stringify(command))[0]},`);
  return [
    "// For mongosh. Run it before loading the data.",
    "const shards = db.adminCommand({ listShards: 1 }).shards.map((shard) => shard._id);",
    "for (const text of [",
    ...literals,
    "]) {",
    "  const command = EJSON.parse(text, { relaxed: false });",
    '  if (command.toShard) command.toShard = shards[Number(command.toShard.slice("shard".length))];',
    "  db.adminCommand(command);",
    "}",
    "",
  ].join("\n");
}
