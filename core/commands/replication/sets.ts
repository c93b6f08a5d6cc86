// The replSet commands. Each acts on the member whose port it came by.
import { fail, unsupported } from "../../base/errors.ts";
import type { Reply } from "../../base/request.ts";
import { type Doc, doc, isDoc, isTruthy } from "../../base/values.ts";
import { describeConfig, parseConfig } from "../../replication/set/config.ts";
import type { SetAction } from "../../replication/set/state.ts";
import { memberCommand } from "../admin.ts";
import { count, flag, number, object, required, text } from "../arguments.ts";
import { type Call, type Commands, command, reply } from "../command.ts";
import { shardOf, viewOf } from "./view.ts";

const DEFAULT_STEP_DOWN_SECONDS = 60;
const DEFAULT_CATCH_UP_SECONDS = 10;
const MAX_OPLOG_MB = 2 ** 30;

async function control(call: Call, action: SetAction): Promise<Reply> {
  const { router, operation } = call;
  const { self } = await viewOf(call, action.kind === "stepDown" || (action.kind === "reconfig" && !action.force));
  const shard = shardOf(call);
  const control = { ...action, member: self.id, operationId: operation.involve(shard) };
  await operation.waitFor(shard.send({ kind: "control", control }));
  await router.topology.refresh(shard);
  return reply();
}

/** A member's address is that of its own port, whatever `host` it was added under. */
function checkHosts(given: Doc): void {
  const hosts = (given.get("members") as Doc[]).map((member) => member.get("host"));
  if (hosts.some((host) => typeof host !== "string")) fail("InvalidReplicaSetConfig", "Each member needs a host");
  if (new Set(hosts).size < hosts.length)
    fail("NewReplicaSetConfigurationIncompatible", "Two members have the same host");
}

async function reconfigure(call: Call, { force = false }: { force?: boolean }): Promise<Reply> {
  const given = isDoc(call.value) ? call.value : fail("InvalidReplicaSetConfig", "no configuration specified");
  const { setName, status } = await viewOf(call);
  const config = parseConfig(given);
  checkHosts(given);
  if (given.get("_id") !== setName) {
    fail("InvalidReplicaSetConfig", `The configuration's _id must be the set's name, ${setName}`);
  }
  if (!given.has("version") && !force) fail("InvalidReplicaSetConfig", "The configuration needs a 'version'");
  const version = force ? Math.max(config.version, status.config.version + 1) : config.version;
  return control(call, { kind: "reconfig", config: { ...config, version }, force });
}

export const setCommands: Commands = {
  replSetGetStatus: memberCommand("replSetGetStatus", { initialSync: flag, forShell: flag }, async (call) => ({
    body: (await viewOf(call)).report(),
  })),

  replSetGetConfig: memberCommand(
    "replSetGetConfig",
    { commitmentStatus: flag },
    async (call, { commitmentStatus }) => {
      const { setName, status, self, hostOf } = await viewOf(call);
      const config = new Map([...doc({ _id: setName, term: self.term }), ...describeConfig(status.config, hostOf)]);
      return reply({ config, commitmentStatus: commitmentStatus || undefined });
    },
  ),

  replSetGetRBID: memberCommand("replSetGetStatus", {}, async (call) =>
    reply({ rbid: (await viewOf(call)).self.rollbacks + 1 }),
  ),

  // A shard is a working set from the start.
  replSetInitiate: memberCommand("replSetConfigure", {}, () => fail("AlreadyInitialized", "already initialized")),

  replSetReconfig: memberCommand("replSetConfigure", { force: flag }, reconfigure),

  replSetStepDown: memberCommand(
    "replSetStateChange",
    { replSetStepDown: count, secondaryCatchUpPeriodSecs: count, force: flag },
    (call, { replSetStepDown, secondaryCatchUpPeriodSecs, force = false }) => {
      const seconds = replSetStepDown || DEFAULT_STEP_DOWN_SECONDS;
      const catchUpSeconds = secondaryCatchUpPeriodSecs ?? (force ? 0 : DEFAULT_CATCH_UP_SECONDS);
      if (seconds < catchUpSeconds) fail("BadValue", "stepdown period must be longer than secondaryCatchUpPeriodSecs");
      return control(call, { kind: "stepDown", seconds, catchUpSeconds, force });
    },
  ),

  replSetStepUp: memberCommand("replSetStateChange", { skipDryRun: flag }, (call) => control(call, { kind: "stepUp" })),

  replSetFreeze: memberCommand(
    "replSetStateChange",
    { replSetFreeze: required(count) },
    async (call, { replSetFreeze: seconds }) => {
      await control(call, { kind: "freeze", seconds });
      return reply({ info: seconds === 0 ? "unfreezing" : undefined });
    },
  ),

  replSetMaintenance: memberCommand("replSetStateChange", {}, (call) =>
    control(call, { kind: "maintenance", isOn: isTruthy(call.value) }),
  ),

  replSetSyncFrom: memberCommand(
    "replSetStateChange",
    { replSetSyncFrom: required(text) },
    async (call, { replSetSyncFrom: host }) => {
      const view = await viewOf(call);
      const former = view.self.source;
      await control(call, { kind: "syncFrom", source: view.idOf(host) });
      return reply({ syncFromRequested: host, prevSyncTarget: former === undefined ? undefined : view.hostOf(former) });
    },
  ),

  replSetResizeOplog: memberCommand(
    "replSetResizeOplog",
    { size: number, minRetentionHours: number },
    async (call, { size, minRetentionHours = 0 }) => {
      if (minRetentionHours < 0) fail("BadValue", "minRetentionHours cannot be negative");
      if (minRetentionHours > 0) unsupported("minRetentionHours: the oplog is bounded by its size alone");
      if (size === undefined) return reply();
      if (!(size > 0 && size <= MAX_OPLOG_MB))
        fail("BadValue", `The oplog's size must be above 0 and at most ${MAX_OPLOG_MB} MB`);
      const { self } = await viewOf(call);
      const bytes = Math.ceil(size * 2 ** 20);
      await shardOf(call).send({ kind: "control", control: { kind: "resizeOplog", bytes, member: self.id } });
      return reply();
    },
  ),

  appendOplogNote: command({
    arguments: { data: required(object) },
    privilege: { action: "appendOplogNote", resource: "cluster" },
    adminOnly: true,
    writes: true,
    async run({ router, operation }, { data }) {
      for (const shard of router.visibleShards(operation)) {
        operation.involve(shard);
        await shard.send({ kind: "startOplog" });
        await shard.send({ kind: "appendOplog", entry: doc({ op: "n", ns: "", o: data }) });
      }
      return reply();
    },
  }),
};
