// The entry point of a thread that runs shards.
import { type MessagePort, parentPort, workerData } from "node:worker_threads";
import { fileDisk } from "../../../bindings/host/files.ts";
import { resumptions } from "../../base/call-queue.ts";
import { systemClock } from "../../base/clock.ts";
import { ClusterTime } from "../../base/cluster-time.ts";
import { LogBook } from "../../base/log.ts";
import { release } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import { ScriptSession, SESSION_VARIABLE } from "../../query/javascript/session.ts";
import { Directory } from "../directory.ts";
import { LocalShards } from "../local-shards.ts";
import { MemoryBudget } from "../oplog/budget.ts";
import { Stores } from "../stores.ts";
import type { Call, Report, ThreadSetup } from "./messages.ts";
import { pack, unpack } from "./parcel.ts";

type Methods = Record<string, (...args: unknown[]) => unknown>;

const port = parentPort as MessagePort;
const setup = workerData as ThreadSetup;

class ForwardingLogBook extends LogBook {
  override add(source: string, line: string): void {
    port.postMessage(["log", source, line] satisfies Report);
  }
}

const stores = new Stores({
  cacheBytes: setup.cacheBytes,
  clock: systemClock,
  clusterTime: new ClusterTime(systemClock, setup.clusterTime),
  oplogBudget: new MemoryBudget(setup.oplogBudget),
  logs: new ForwardingLogBook(systemClock),
  parameters: unpack(setup.parameters) as Doc | undefined,
});
const shards = new LocalShards(
  stores,
  setup.directory === undefined ? undefined : Directory.join(fileDisk, setup.directory, setup.isReadOnly),
);
/** Set while a call cannot start yet, so that later ones do not overtake it. */
let delayed: Promise<void> | undefined;

function report(kind: "result" | "failure", id: number, outcome: unknown): void {
  const transfers: ArrayBuffer[] = [];
  port.postMessage([kind, id, pack(outcome, transfers)] satisfies Report, transfers);
}

async function run([id, shard, method]: Call, args: unknown[], session?: ScriptSession): Promise<void> {
  try {
    const target = (shard === undefined ? shards : shards.get(shard)) as unknown as Methods;
    const pending = target[method](...args);
    const result = pending instanceof Promise ? await pending : pending;
    // An open cursor still needs the session, which then ends with it, as garbage.
    if (!(result as { cursorId?: number } | undefined)?.cursorId) session?.close();
    // A shard itself stays here: the other side has a stand-in for it.
    report("result", id, shard === undefined && (method === "open" || method === "replicate") ? undefined : result);
  } catch (error) {
    session?.close();
    report("failure", id, error);
  }
}

/** The variables of a request that has scripts. */
function scriptedVariables(args: unknown[]): Doc | undefined {
  const first = args[0] as { variables?: Doc; request?: { variables?: Doc } } | undefined;
  const variables = first?.variables ?? first?.request?.variables;
  return variables?.has(SESSION_VARIABLE) ? variables : undefined;
}

async function runLater(earlier: Promise<void> | undefined, call: Call, args: unknown[]): Promise<void> {
  await earlier;
  const variables = scriptedVariables(args);
  try {
    const session =
      variables && (await ScriptSession.copyFor(variables, (args[0] as { maxTimeMs?: number }).maxTimeMs));
    void run(call, args, session);
  } catch (error) {
    report("failure", call[0], error);
  }
}

port.on("message", (call: Call) => {
  // A call must not overtake those whose wait has ended, and which have yet to go on.
  if (resumptions.isEmpty) receive(call);
  else release(() => resumptions.run(() => receive(call)));
});

function receive(call: Call): void {
  const args = unpack(call[3]) as unknown[];
  if (!delayed && !scriptedVariables(args)) return void run(call, args);
  const started: Promise<void> = runLater(delayed, call, args).then(() => {
    if (delayed === started) delayed = undefined;
  });
  delayed = started;
}
