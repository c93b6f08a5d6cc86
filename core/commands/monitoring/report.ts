// Describes a command that has ended, for the slow query log and the profiler.
import { encodedSize } from "../../base/encode.ts";
import { DatabaseError, hasCode } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { andThen, attempt, type MaybePromise, scatter } from "../../base/pace.ts";
import type { Reply, Request } from "../../base/request.ts";
import { sum } from "../../base/sum.ts";
import { DateTime, type Doc, doc, firstName, integer, isDoc } from "../../base/values.ts";
import type { Cluster } from "../../cluster/cluster.ts";
import { withoutSecrets } from "../../cluster/router/client.ts";
import type { Profiling } from "../../cluster/router/monitoring/monitor.ts";
import type { Operation } from "../../cluster/router/operation.ts";
import { OPERATION_KINDS } from "../../cluster/router/server-state.ts";
import type { Work } from "../../shard/activity.ts";
import { PROFILE_SUFFIX } from "../../shard/data/catalog.ts";
import type { ReplyFields } from "../admin.ts";

export interface Ended {
  readonly name: string;
  readonly operation: Operation;
  readonly request: Request;
  readonly outcome: Reply | DatabaseError;
  readonly ms: number;
}

const MAX_COMMAND_BYTES = 50 * 1024;
/** A longer list is taken not to fit. Encoding 100,000 statements to find that out would hold the event loop. */
const MAX_LIST_LENGTH = 5000;
/** The documents written to these collections hold credentials. */
const USERS_NAMESPACE = /^admin\.(system\.users|tempusers)/;
const LOG_ONLY_NAMES = new Map([["millis", "durationMillis"]]);
const PROFILE_ONLY_NAMES = new Set(["op", "ts", "allUsers", "user"]);

export function report(cluster: Cluster, ended: Ended): MaybePromise<unknown> {
  const { monitor, router } = cluster;
  const { topology } = router;
  const { operation, ms } = ended;
  const { db, client } = operation;
  const isSlow = ms >= monitor.slowMs && !awaitsData(cluster, operation) && Math.random() < monitor.sampleRate;
  const isVerbose = monitor.logs.levelOf("COMMAND") > 0;
  // A command that needed no shard belongs to the one that the port stands for.
  const home = router.actsAsMongos(operation) ? undefined : router.visibleShards(operation)[0];
  const involved = startsProfiler(ended) ? [] : home ? [home] : operation.shards;
  const profiled = involved.filter(({ name }) => monitor.profilingOf(name, db).level > 0);
  const logging = monitor.profilingOf(home?.name, db);
  if (!isSlow && !isVerbose && !logging.filter && profiled.length === 0) return;
  const isChosen = ({ filter }: Profiling, entry: Doc): boolean => filter?.compiled.matches(entry) ?? isSlow;
  const member = client.member?.id;
  const asked = scatter(operation.shards, (shard) =>
    attempt(
      () => andThen(shard.send({ kind: "inspect", member, operationId: operation.id }), ({ work }) => work),
      () => undefined,
    ),
  );
  return andThen(asked, (works) => {
    const whole = describe(cluster, ended, works, home ? undefined : operation.shards.length);
    if (isVerbose || isChosen(logging, whole)) {
      const context = client.connectionId > 0 ? `conn${client.connectionId}` : undefined;
      monitor.loggerOf(client.member).info("COMMAND", 51803, "Slow query", asAttributes(whole), context);
    }
    return scatter(profiled, (shard) => {
      const entry = home ? whole : describe(cluster, ended, [works[operation.shards.indexOf(shard)]], undefined);
      const profiling = monitor.profilingOf(shard.name, db);
      if (profiling.level < 2 && !isChosen(profiling, entry)) return undefined;
      const holder = topology.isSharded ? shard : router.primaryOf(operation, db);
      return holder.send({ kind: "inspect", member, profile: { ns: db + PROFILE_SUFFIX, entries: [entry] } });
    });
  });
}

/** Returns true for the command that turns the profiler on, which began at level 0 and so is not profiled. */
function startsProfiler({ name, outcome }: Ended): boolean {
  return name === "profile" && !(outcome instanceof DatabaseError) && outcome.body.get("was") === 0;
}

function originOf(cluster: Cluster, { command }: Operation): Doc | undefined {
  const id = command.get("getMore");
  return typeof id === "bigint" ? cluster.cursors.get(id)?.operation.command : undefined;
}

/** Returns true for a `getMore` that spends its time waiting for data, and so is not slow. */
function awaitsData(cluster: Cluster, operation: Operation): boolean {
  const origin = originOf(cluster, operation);
  const pipeline = origin?.get("pipeline");
  const [stage] = Array.isArray(pipeline) ? pipeline : [];
  return origin?.get("awaitData") === true || (isDoc(stage) && stage.has("$changeStream"));
}

function asAttributes(entry: Doc): ReplyFields {
  const shown = [...entry].filter(([name]) => !PROFILE_ONLY_NAMES.has(name));
  const renamed = shown.map(([name, value]) => [LOG_ONLY_NAMES.get(name) ?? name, value] as const);
  return { type: "command", ...Object.fromEntries(renamed) };
}

/** Returns an entry of `system.profile`. */
function describe(cluster: Cluster, ended: Ended, works: (Work | undefined)[], nShards: number | undefined): Doc {
  const { name, operation, outcome, ms } = ended;
  const { client, user, db, ns = db } = operation;
  const application = client.metadata?.get("application");
  const origin = originOf(cluster, operation);
  return doc({
    op: OPERATION_KINDS.get(name) ?? "command",
    ns: ns === db ? `${db}.$cmd` : ns,
    command: commandOf(ended),
    originatingCommand: origin && withinBounds(origin),
    opid: operation.id,
    nShards,
    ...describeWork(works.filter((work) => work !== undefined)),
    ...(outcome instanceof DatabaseError ? describeFailure(ended, outcome) : describeReply(name, outcome)),
    millis: Math.floor(ms),
    ts: new DateTime(cluster.router.clock.now()),
    client: client.address?.replace(/:\d+$/, ""),
    appName: isDoc(application) ? application.get("name") : undefined,
    allUsers: user ? [{ user: user.name, db: user.db }] : [],
    user: user ? `${user.name}@${user.db}` : "",
  });
}

/** A command that was not understood may have a password under any name. */
function mayHoldSecrets({ operation: { ns } }: Ended): boolean {
  return ns === undefined || USERS_NAMESPACE.test(ns);
}

/** As in MongoDB, a write of one statement is shown as that statement. */
function commandOf(ended: Ended): Doc {
  const { body } = ended.request;
  const first = firstName(body) ?? "";
  if (mayHoldSecrets(ended)) return withinBounds(new Map([[first, ended.operation.ns ?? "xxx"]]));
  const statements = body.get("updates") ?? body.get("deletes");
  const [sole] = Array.isArray(statements) && statements.length === 1 ? statements : [];
  if (isDoc(sole)) return withinBounds(new Map([...sole, ...doc({ comment: body.get("comment") })]));
  return withinBounds(new Map([...withoutSecrets(body)].filter(([name]) => name !== "documents")));
}

function withinBounds(command: Doc): Doc {
  const hasLongList = [...command.values()].some((value) => Array.isArray(value) && value.length > MAX_LIST_LENGTH);
  return hasLongList || encodedSize(command) > MAX_COMMAND_BYTES ? doc({ $truncated: formatValue(command) }) : command;
}

function describeWork(works: Work[]): ReplyFields {
  if (works.length === 0) return {};
  const scans = works[0].keyPatterns.map((pattern) => `IXSCAN ${formatValue(pattern)}`);
  return {
    planSummary: [...new Set(scans)].join(", ") || "COLLSCAN",
    keysExamined: integer(sum(works.map(({ keys }) => keys))),
    docsExamined: integer(sum(works.map(({ documents }) => documents))),
    hasSortStage: works.some(({ sortsInMemory }) => sortsInMemory) || undefined,
  };
}

function describeFailure(ended: Ended, error: DatabaseError): ReplyFields {
  const isSafe = !mayHoldSecrets(ended) || hasCode(error, "CommandNotFound");
  return { ok: 0, errMsg: isSafe ? error.message : undefined, errName: error.codeName, errCode: error.code };
}

function describeReply(name: string, { body, cursor }: Reply): ReplyFields {
  if (cursor) {
    const { id, batch } = cursor;
    return { cursorid: id || undefined, cursorExhausted: id === 0n || undefined, nreturned: batch.count };
  }
  if (name === "insert") return { ninserted: body.get("n") };
  if (name === "delete") return { ndeleted: body.get("n") };
  if (name !== "update") return {};
  const nUpserted = (body.get("upserted") as Doc[] | undefined)?.length ?? 0;
  return { nMatched: integer(Number(body.get("n")) - nUpserted), nModified: body.get("nModified"), nUpserted };
}
