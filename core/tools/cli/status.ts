// The `status` command, which lays out a cluster's status for a terminal.

import type { Command } from "commander";
import { sleep, systemClock } from "../../base/clock.ts";
import { byteSize, counted, duration, whole } from "../../base/display/figures.ts";
import { jsonLines, shorten, tableLines } from "../../base/display/text.ts";
import { sum } from "../../base/sum.ts";
import type { ClusterEndpoints } from "../../doors/status/endpoints.ts";
import { observe, sampleServer } from "../../doors/status/observer.ts";
import {
  type ClusterStatus,
  type KeySpan,
  type MemberReport,
  type OperationCounts,
  ratesBetween,
  type ShardedCollectionStatus,
} from "../../doors/status/types.ts";
import { isAddress, openClusterEndpoints } from "../transfer/locations.ts";
import { examples, runReporting } from "./terminal.ts";

const MAP_WIDTH = 48;
const LEGEND = "█ owned   ▒ moving in   ░ orphans awaiting deletion   J jumbo";

function section(title: string, lines: readonly string[]): string[] {
  return lines.length === 0 ? [] : ["", title, ...lines.map((line) => `  ${line}`)];
}

function table(header: string[], rows: string[][], numeric?: number[]): string[] {
  return rows.length === 0 ? [] : tableLines([header, ...rows], numeric);
}

function memberText({ id, state, lagMs }: MemberReport): string {
  return `${id} ${state.toLowerCase()}${lagMs ? ` (${duration(lagMs)} behind)` : ""}`;
}

function lane({ chunks, moving, orphaned }: ShardedCollectionStatus, name: string): string {
  const cells = new Array<string>(MAP_WIDTH).fill("·");
  const paint = ({ start, end }: KeySpan, mark: string): void => {
    const first = Math.min(Math.round(start * MAP_WIDTH), MAP_WIDTH - 1);
    cells.fill(mark, first, Math.max(Math.round(end * MAP_WIDTH), first + 1));
  };
  for (const span of orphaned) if (span.shard === name) paint(span, "░");
  for (const span of chunks) if (span.shard === name) paint(span, span.isJumbo ? "J" : "█");
  for (const span of moving) if (span.to === name) paint(span, "▒");
  return cells.join("");
}

function collectionLines(collection: ShardedCollectionStatus, { shards }: ClusterStatus): string[] {
  const { ns, key, chunks, zones, orphaned, holdings } = collection;
  const rows = shards.map(({ name }) => {
    const { chunks = 0, documents = 0, bytes = 0, orphans = 0 } = holdings.find(({ shard }) => shard === name) ?? {};
    return [name, lane(collection, name), whole(chunks), whole(documents), byteSize(bytes), whole(orphans)];
  });
  const documents = counted(sum(holdings.map((holding) => holding.documents)), "document");
  return section(`${ns}  ${key}  ${documents} in ${counted(chunks.length, "chunk")}`, [
    ...table(["Shard", "Key space", "Chunks", "Documents", "Size", "Orphans"], rows, [2, 3, 4, 5]),
    ...zones.map(({ zone, min, max }) => `Zone ${zone}: ${min} → ${max}`),
    ...orphaned.map(({ shard, min, max }) => `${shard} has yet to delete ${min} → ${max}`),
  ]);
}

function headline({ shards, isBalancerOn, server }: ClusterStatus, rates: OperationCounts | undefined): string[] {
  const balancer = isBalancerOn === null ? "" : `, balancer ${isBalancerOn ? "on" : "off"}`;
  if (!rates || !server) return [counted(shards.length, "shard") + balancer];
  const perSecond = Object.entries(rates).map(([kind, rate]) => `${whole(rate)} ${kind}`);
  return [
    `${counted(shards.length, "shard")}${balancer}, up for ${duration(server.uptimeMs)}`,
    `Operations a second: ${perSecond.join(", ")}`,
  ];
}

export function statusLines(status: ClusterStatus, rates?: OperationCounts): string[] {
  const ago = (atMs: number): string => `${duration(status.takenAtMs - atMs)} ago`;
  const shards = status.shards.map(({ name, isDraining, zones, members }) => [
    isDraining ? `${name} (draining)` : name,
    zones.join(", ") || "-",
    members.map(memberText).join(", "),
  ]);
  const migrations = status.migrations.map(({ atMs, ns, from, to, documents, range, state, detail }) => [
    ago(atMs),
    ns,
    `${from} → ${to}`,
    whole(documents),
    shorten(range, 44),
    detail ? `${state}: ${shorten(detail, 60)}` : state,
  ]);
  const slow = status.slowQueries.map(({ atMs, durationMs, ns, plan, command }) => [
    ago(atMs),
    duration(durationMs),
    ns,
    plan,
    shorten(command, 70),
  ]);
  const unsharded = status.unsharded.map(({ ns, shard }) => [ns, shard]);
  return [
    ...headline(status, rates),
    ...section("Shards", table(["Name", "Zones", "Members"], shards)),
    ...status.collections.flatMap((collection) => collectionLines(collection, status)),
    ...(status.collections.length > 0 ? ["", `  ${LEGEND}`] : []),
    ...section("Unsharded collections", table(["Name", "Shard"], unsharded)),
    ...section("Migrations", table(["When", "Collection", "Move", "Documents", "Range", "State"], migrations, [3])),
    ...section("Slow queries", table(["When", "Took", "Collection", "Plan", "Command"], slow, [1])),
  ];
}

const EXAMPLES = ["status ./data", "status mongodb://localhost:27017 --json"];
const RATE_INTERVAL_MS = 1000;

async function measureRates(endpoints: ClusterEndpoints): Promise<OperationCounts | undefined> {
  const before = await sampleServer(endpoints);
  await sleep(systemClock, RATE_INTERVAL_MS);
  return ratesBetween(before, await sampleServer(endpoints));
}

function run(location: string, { json }: { json?: boolean }): Promise<void> {
  return runReporting(async (reporter) => {
    const endpoints = await openClusterEndpoints(location);
    try {
      const status = await observe(endpoints);
      if (!status.server && status.shards.length === 0) throw new Error(`Nothing can be read. ${status.gaps[0]}`);
      // A directory that could be opened has no other user, and so no rates.
      const rates = status.server && isAddress(location) ? await measureRates(endpoints) : undefined;
      for (const gap of status.gaps) reporter.problem(gap);
      return json ? jsonLines({ ...status, rates: rates ?? null }) : statusLines(status, rates);
    } finally {
      await endpoints.close();
    }
  });
}

export function defineStatus(command: Command): void {
  command
    .description("show shards, members, chunks, zones, migrations, orphans, operation rates and slow queries")
    .argument("<location>", "a directory, or the mongodb:// address of a running cluster")
    .option("--json", "print the status as JSON")
    .addHelpText("after", examples(EXAMPLES, "a part could not be read"))
    .action(run);
}
