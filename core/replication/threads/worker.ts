// The entry point of a thread that runs shards.
import { type MessagePort, parentPort, workerData } from "node:worker_threads";
import { fileDisk } from "../../../bindings/host/files.ts";
import { resumptions } from "../../base/call-queue.ts";
import { systemClock } from "../../base/clock.ts";
import { ClusterTime } from "../../base/cluster-time.ts";
import { LogBook } from "../../base/log.ts";
import { type MaybePromise, release } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import { ScriptSession, SESSION_VARIABLE } from "../../query/javascript/session.ts";
import type { Handlers } from "../../shard/requests.ts";
import { Directory } from "../../shard/stores/directory.ts";
import { Stores } from "../../shard/stores/stores.ts";
import type { ClusterImage, ImagePurpose, Pieces } from "../image.ts";
import { LocalShards } from "../local-shards.ts";
import { MemoryBudget } from "../oplog/budget.ts";
import type { ShardRequest } from "../shard.ts";
import type { Posting, Report, ThreadCalls, ThreadRequest, ThreadSetup } from "./messages.ts";
import { pack, unpack } from "./parcel.ts";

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
  logs: new ForwardingLogBook(systemClock),
  parameters: unpack(setup.parameters) as Doc | undefined,
});
const shards = new LocalShards(
  stores,
  setup.directory === undefined ? undefined : Directory.join(fileDisk, setup.directory, setup.isReadOnly),
  new MemoryBudget(setup.oplogBudget),
);
const images = new Map<number, ClusterImage<Pieces[ImagePurpose]>>();
/** This is set while a request cannot start yet, so that later ones do not overtake it. */
let delayed: Promise<void> | undefined;

// A shard itself stays here, so no reply holds one: the other side has a stand-in for it.
const HANDLERS: Handlers<ThreadCalls, LocalShards> = {
  open: async (local, { name, members }) => void (await local.open(name, members)),
  closeShard: (local, { name }) => local.closeShard(name),
  resizeCache: (_, { bytes }) => stores.engine.resizeCache(bytes),
  freeze: (local, request) => void images.set(request.image, local.freeze(request)),
  nextPiece: async (_, { image }) => (await images.get(image)?.pieces.next())?.value,
  releaseImage(_, { image }) {
    images.get(image)?.release();
    images.delete(image);
  },
  close: (local) => local.close(),
};

port.on("message", (posting: Posting) => {
  // A request must not overtake those whose wait has ended, and which have yet to go on.
  if (resumptions.isEmpty) receive(posting);
  else release(() => resumptions.run(() => receive(posting)));
});

function receive([id, shard, parcel]: Posting): void {
  if (shard === undefined) inOrder(id, () => handle(unpack(parcel) as ThreadRequest));
  else receiveFor(shard, id, unpack(parcel) as ShardRequest);
}

/** A request that has scripts must first wait for their sandbox to load. */
function receiveFor(shard: string, id: number, request: ShardRequest): void {
  const variables = "variables" in request ? request.variables : undefined;
  if (variables?.has(SESSION_VARIABLE)) {
    const start = (session: ScriptSession): void => void answer(id, () => sendScripted(shard, request, session));
    const refuse = (error: unknown): void => report("failure", id, error);
    delay(() => ScriptSession.copyFor(variables, request.maxTimeMs).then(start, refuse));
  } else inOrder(id, () => shards.get(shard).send(request));
}

function handle<K extends keyof ThreadCalls>(request: ThreadRequest<K>): unknown {
  return HANDLERS[request.kind](shards, request);
}

async function sendScripted(shard: string, request: ShardRequest, session: ScriptSession): Promise<unknown> {
  let isCursorOpen = false;
  try {
    if (request.kind !== "find" && request.kind !== "aggregate") return await shards.get(shard).send(request);
    const first = await shards.get(shard).send(request);
    isCursorOpen = first.cursorId !== 0;
    return first;
  } finally {
    // An open cursor still needs the session, which then ends with it, as garbage.
    if (!isCursorOpen) session.close();
  }
}

function inOrder(id: number, work: () => unknown): void {
  if (delayed) delay(() => void answer(id, work));
  else void answer(id, work);
}

/** Runs `start` after the earlier delayed starts, and holds later requests back until it has finished. */
function delay(start: () => MaybePromise<void>): void {
  const started: Promise<void> = Promise.resolve(delayed)
    .then(start)
    .then(() => {
      if (delayed === started) delayed = undefined;
    });
  delayed = started;
}

async function answer(id: number, work: () => unknown): Promise<void> {
  try {
    const reply = work();
    report("result", id, reply instanceof Promise ? await reply : reply);
  } catch (error) {
    report("failure", id, error);
  }
}

function report(kind: "result" | "failure", id: number, outcome: unknown): void {
  const transfers: ArrayBuffer[] = [];
  port.postMessage([kind, id, pack(outcome, transfers)] satisfies Report, transfers);
}
