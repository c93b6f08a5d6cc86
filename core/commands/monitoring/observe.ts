// Counts each command that has ended, and hands the slow or watched ones on to be reported.

import { elapsedMs } from "../../base/clock.ts";
import { DatabaseError } from "../../base/errors.ts";
import { attempt, type MaybePromise } from "../../base/pace.ts";
import type { Reply, ReplyBody } from "../../base/request.ts";
import { type Doc, firstName, isDoc, type Value } from "../../base/values.ts";
import type { Cluster } from "../../cluster/cluster.ts";
import type { CommandTally, Counters } from "../../cluster/router/monitoring/counters.ts";
import { logSourceOf } from "../../cluster/router/monitoring/monitor.ts";
import type { LatencyKind, LatencyMeter, UsageKind } from "../../cluster/router/monitoring/usage.ts";
import type { Operation } from "../../cluster/router/operation.ts";
import type { Shard } from "../../replication/shard.ts";
import type { CommandTable } from "../command.ts";
import type { CommandRequest } from "../request.ts";
import { report } from "./report.ts";

const UNKNOWN_COMMAND = "<UNKNOWN>";

const USAGE_KINDS = new Map<string, UsageKind>([
  ["find", "queries"],
  ["getMore", "getmore"],
  ["insert", "insert"],
  ["update", "update"],
  ["delete", "remove"],
]);
const READS = new Set(["find", "getMore", "aggregate", "count", "distinct"]);
const WRITES = new Set(["insert", "update", "delete", "findAndModify", "findandmodify", "bulkWrite"]);

/** All that depends only on a command's name. */
interface Kind {
  readonly name: string;
  readonly tally: CommandTally;
  readonly usage: UsageKind;
  readonly latency: LatencyKind;
  readonly total: LatencyMeter;
}

export class CommandObserver {
  private readonly kinds = new Map<string, Kind>();

  constructor(
    private readonly cluster: Cluster,
    private readonly commands: CommandTable,
  ) {}

  /** `startedMs` is by `elapsedMs`. With a promise the reply must wait, so that the next command sees the report. */
  ended(
    operation: Operation,
    request: CommandRequest,
    startedMs: number,
    outcome: Reply | DatabaseError,
  ): MaybePromise<unknown> {
    const ms = elapsedMs() - startedMs;
    const { counters, monitor } = this.cluster;
    const kind = this.kinds.get(request.name) ?? this.learn(request.name);
    const { name, tally, latency } = kind;
    const reply = outcome instanceof DatabaseError ? undefined : outcome;
    const { address, member } = operation.client;
    tally.total++;
    if (!reply) {
      tally.failed++;
      counters.userErrors++;
    }
    if (address !== undefined) counters.requests++;
    count(counters, name, request, reply);
    if (member && latency === "commands") {
      monitor.portCommands.set(logSourceOf(member), (monitor.portCommands.get(logSourceOf(member)) ?? 0) + 1);
    }
    // An awaited `hello` takes as long as its client wants.
    if (latency === "commands" && request.text.has("maxAwaitTimeMS")) return;
    kind.total.add(ms);
    const { ns, shards } = operation;
    if (ns !== undefined && ns !== request.db) {
      for (let i = 0; i < shards.length; i++) this.record(kind, shards[i], ns, ms);
    }
    if (latency === "commands" && reply) this.followCatalog(name, operation);
    if (monitor.isWatching || ms >= monitor.slowMs) return this.report({ name, operation, request, outcome, ms });
  }

  /** A report that fails must not fail its command. */
  private report(ended: Parameters<typeof report>[1]): MaybePromise<unknown> {
    return attempt(
      () => report(this.cluster, ended),
      () => undefined,
    );
  }

  private record(kind: Kind, shard: Shard, ns: string, ms: number): void {
    const meters = this.cluster.monitor.usage.of(shard.name, ns);
    meters[kind.usage].add(ms);
    meters.latencies[kind.latency].add(ms);
  }

  private learn(given: string): Kind {
    const name = this.commands.has(given) ? given : UNKNOWN_COMMAND;
    const latency = READS.has(name) ? "reads" : WRITES.has(name) ? "writes" : "commands";
    const tally = this.cluster.counters.tallyOf(name);
    const total = this.cluster.monitor.usage.latencies[latency];
    const kind: Kind = { name, tally, usage: USAGE_KINDS.get(name) ?? "commands", latency, total };
    this.kinds.set(name, kind);
    return kind;
  }

  private followCatalog(name: string, { ns, db }: Operation): void {
    if (name !== "drop" && name !== "dropDatabase" && name !== "renameCollection") return;
    const { monitor, router } = this.cluster;
    monitor.usage.forget(ns ?? db);
    if (name !== "dropDatabase") return;
    for (const shard of router.topology.shards) monitor.setProfiling(shard.name, db, { level: 0 });
  }
}

function lengthOf(list: Value | undefined): number {
  return Array.isArray(list) ? list.length : 0;
}

function figure(fields: ReplyBody | undefined, name: string): number {
  return Number(fields?.get(name) ?? 0);
}

function count(
  counters: Counters,
  name: string,
  { text: body, documents }: CommandRequest,
  reply: Reply | undefined,
): void {
  switch (name) {
    case "find":
      counters.query++;
      break;
    case "getMore":
      counters.getmore++;
      break;
    case "insert":
      counters.insert += documents?.count ?? lengthOf(body.get("documents"));
      counters.inserted += figure(reply?.body, "n");
      return;
    case "update":
      counters.update += lengthOf(body.get("updates"));
      counters.updated += figure(reply?.body, "nModified");
      counters.inserted += lengthOf(reply?.body.get("upserted"));
      return;
    case "delete":
      counters.delete += lengthOf(body.get("deletes"));
      counters.deleted += figure(reply?.body, "n");
      return;
    case "bulkWrite":
      if (reply) countBulkWrite(counters, body, reply.body);
      return;
    case "findAndModify":
    case "findandmodify":
      counters.command++;
      if (reply) countFindAndModify(counters, reply.body);
      return;
    default:
      counters.command++;
      if (name !== "aggregate") return;
  }
  if (reply?.cursor) counters.returned += reply.cursor.batch.count;
}

function countBulkWrite(counters: Counters, command: Doc, totals: ReplyBody): void {
  const statements = command.get("ops");
  for (const statement of Array.isArray(statements) ? statements : []) {
    const kind = isDoc(statement) ? firstName(statement) : undefined;
    if (kind === "insert" || kind === "update" || kind === "delete") counters[kind]++;
  }
  counters.inserted += figure(totals, "nInserted") + figure(totals, "nUpserted");
  counters.updated += figure(totals, "nModified");
  counters.deleted += figure(totals, "nDeleted");
}

function countFindAndModify(counters: Counters, reply: ReplyBody): void {
  const outcome = reply.get("lastErrorObject") as Doc;
  const kind = outcome.has("upserted") ? "inserted" : outcome.has("updatedExisting") ? "updated" : "deleted";
  counters[kind] += figure(outcome, "n");
}
