// The `profile` command, and the rules of `system.profile`.
import { fail } from "../../base/errors.ts";
import type { Reply } from "../../base/request.ts";
import { type Doc, double, isDoc, isTruthy, type Value } from "../../base/values.ts";
import { describeCollection } from "../../cluster/router/catalog.ts";
import type { Profiling } from "../../cluster/router/monitoring/monitor.ts";
import { sendRequest } from "../../cluster/router/shard-request.ts";
import { compileFilter } from "../../query/filter/filter.ts";
import { parseFilter } from "../../query/filter/parse.ts";
import { isProfile, PROFILE_SUFFIX } from "../../shard/data/catalog.ts";
import { anything, number, type Parsed, required } from "../arguments.ts";
import { type Call, type Commands, command, reply } from "../command.ts";

const ARGUMENTS = { profile: required(number), slowms: number, sampleRate: number, filter: anything };

/** Returns the shard whose profiler the port stands for. mongos has none. */
function profilerOf({ router, operation }: Call): string | undefined {
  return router.actsAsMongos(operation) ? undefined : router.visibleShards(operation)[0].name;
}

function readProfileFilter(given: Value | undefined, former: Profiling): Profiling["filter"] {
  if (given === undefined) return former.filter;
  if (given === "unset") return undefined;
  if (!isDoc(given)) fail("BadValue", "Expected an object, or the string 'unset'.");
  return { spec: given, compiled: compileFilter(parseFilter(given), {}) };
}

async function prepareCollection({ router, operation, db }: Call): Promise<void> {
  const ns = db + PROFILE_SUFFIX;
  const { member } = operation.client;
  const existing = await describeCollection(router, operation, ns);
  if (existing && !isTruthy(existing.options.get("capped"))) fail("NamespaceExists", `${ns} exists but isn't capped`);
  router.config.ensureDatabase(db, member?.shard);
  await router.primaryOf(operation, db).send({ kind: "inspect", member: member?.id, profile: { ns, entries: [] } });
}

async function profile(call: Call, args: Parsed<typeof ARGUMENTS>): Promise<Reply> {
  const { monitor } = call.cluster;
  const { slowms = monitor.slowMs, sampleRate = monitor.sampleRate } = args;
  const shard = profilerOf(call);
  const former = monitor.profilingOf(shard, call.db);
  const asked = Math.trunc(args.profile);
  if (shard === undefined && asked !== 0 && asked !== -1) {
    fail("BadValue", "Profiling is not permitted on mongos: turn it on at a member's own port");
  }
  if (!(sampleRate >= 0 && sampleRate <= 1)) fail("BadValue", "'sampleRate' must be between 0.0 and 1.0 inclusive");
  if (!(Math.abs(slowms) < 2 ** 31)) fail("BadValue", `'slowms' must be a 32-bit integer, not ${slowms}`);
  const level = asked >= 0 && asked <= 2 ? asked : former.level;
  const filter = readProfileFilter(args.filter, former);
  const was = { was: former.level, slowms: monitor.slowMs, sampleRate: double(monitor.sampleRate) };
  if (level > 0) await prepareCollection(call);
  monitor.slowMs = Math.trunc(slowms);
  monitor.sampleRate = sampleRate;
  monitor.setProfiling(shard, call.db, { level, filter });
  return reply({ ...was, filter: former.filter?.spec });
}

/** Users cannot write `system.profile`, but may create it to choose its size. */
export async function createProfile({ router, operation, db, ns }: Call, options: Doc): Promise<void> {
  router.config.ensureDatabase(db, operation.client.member?.shard);
  const route = router.route(operation, ns);
  await sendRequest("createCollection", operation, route, route.primary, { options });
}

export function refuseWhileProfiling(call: Call): void {
  if (!isProfile(call.ns) || call.cluster.monitor.profilingOf(profilerOf(call), call.db).level === 0) return;
  fail("IllegalOperation", "turn off profiling before dropping system.profile collection");
}

export const profileCommands: Commands = {
  profile: command({
    arguments: ARGUMENTS,
    privilege: { action: "enableProfiler", resource: "database" },
    run: profile,
  }),
};
