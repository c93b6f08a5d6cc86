// Migrations, members and slow queries, from the replies that tell of them.
import { boundText, shorten } from "../../base/display/text.ts";
import { BsonWriter } from "../../base/encode.ts";
import { documentAt, documentsAt, numberAt, textAt } from "../../base/field-values.ts";
import { formatValue } from "../../base/format.ts";
import { LenientDialect } from "../../base/json/lenient.ts";
import { JsonParser } from "../../base/json/parser.ts";
import { type Doc, doc } from "../../base/values.ts";
import { parseNumber } from "../../query/expression/number-conversion.ts";
import type { MemberReport, MigrationState, SlowQuery } from "./types.ts";

/** This comment marks the observer's own commands. */
export const OWN_COMMENT = "shardlite status";

const SLOW_QUERIES = 10;
const MAX_COMMAND_LENGTH = 400;
/** Drivers add these fields to every command. */
const INCIDENTAL_FIELDS = new Set(["lsid", "$db", "$clusterTime", "$readPreference", "txnNumber"]);

function rangeText(range: Doc): string {
  return `${boundText(documentAt(range, "min"))} → ${boundText(documentAt(range, "max"))}`;
}

/** Reads an entry of `currentOp`. */
export function runningMigration(operation: Doc, nowMs: number): MigrationState {
  const command = documentAt(operation, "command");
  return {
    ns: textAt(command, "moveRange"),
    range: rangeText(command),
    from: textAt(command, "fromShard"),
    to: textAt(command, "toShard"),
    state: "running",
    detail: textAt(operation, "msg"),
    documents: numberAt(operation, "counts.cloned"),
    atMs: nowMs - numberAt(operation, "microsecs_running") / 1000,
  };
}

/** Reads an entry of `config.changelog`. */
export function endedMigration(change: Doc): MigrationState {
  const details = documentAt(change, "details");
  return {
    ns: textAt(change, "ns"),
    range: rangeText(details),
    from: textAt(details, "from"),
    to: textAt(details, "to"),
    state: change.get("what") === "moveChunk.commit" ? "done" : "failed",
    detail: textAt(details, "errmsg"),
    documents: numberAt(details, "counts.cloned"),
    atMs: numberAt(change, "time"),
  };
}

/** Reads the reply of `replSetGetStatus`. */
export function memberStatuses(status: Doc): MemberReport[] {
  const members = documentsAt(status, "members");
  const appliedMs = (member: Doc): number => numberAt(member, "lastAppliedWallTime") || numberAt(member, "optimeDate");
  const newestMs = Math.max(...members.map(appliedMs));
  return members.map((member) => {
    const isUp = numberAt(member, "health") > 0;
    return {
      id: numberAt(member, "_id"),
      host: textAt(member, "name"),
      state: isUp ? textAt(member, "stateStr") : "DOWN",
      lagMs: isUp && (appliedMs(member) > 0 || newestMs === 0) ? newestMs - appliedMs(member) : null,
    };
  });
}

const logParser = new JsonParser(new BsonWriter(), new LenientDialect({ number: parseNumber, date: Date.parse }));

function readLogLine(text: string): Doc {
  try {
    return logParser.parse(text) as Doc;
  } catch {
    // MongoDB cuts long lines short in `getLog`.
    return doc();
  }
}

function slowQueryOf(text: string): SlowQuery[] {
  const line = readLogLine(text);
  const command = documentAt(line, "attr.command");
  const isMigration = command.has("moveChunk") || command.has("moveRange");
  if (line.get("msg") !== "Slow query" || isMigration || command.get("comment") === OWN_COMMENT) return [];
  const shown: Doc = new Map([...command].filter(([name]) => !INCIDENTAL_FIELDS.has(name)));
  return [
    {
      atMs: numberAt(line, "t"),
      ns: textAt(line, "attr.ns"),
      durationMs: numberAt(line, "attr.durationMillis"),
      plan: textAt(line, "attr.planSummary"),
      command: shorten(formatValue(shown), MAX_COMMAND_LENGTH),
    },
  ];
}

/** Reads the reply of `getLog`. The newest query comes first. */
export function slowQueriesOf(reply: Doc): SlowQuery[] {
  const found: SlowQuery[] = [];
  for (const text of ((reply.get("log") ?? []) as string[]).toReversed()) {
    if (found.length < SLOW_QUERIES && text.includes("Slow query")) found.push(...slowQueryOf(text));
  }
  return found;
}
