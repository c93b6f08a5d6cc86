// How the cluster presents itself: as mongos, or as a member of a replica set.
import { startDelay, systemClock } from "../base/clock.ts";
import { valuesEqual } from "../base/compare.ts";
import { fail } from "../base/errors.ts";
import { andThen, type MaybePromise } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { DateTime, type Doc, doc, firstName, MAX_DOCUMENT_BYTES } from "../base/values.ts";
import { MONGODB_VERSION } from "../cluster/config/topology.ts";
import { SESSION_TIMEOUT_MINUTES } from "../cluster/router/cursors.ts";
import { answerLoginQuestions } from "./access/login.ts";
import type { ReplyFields } from "./admin.ts";
import { count, flag, object, text } from "./arguments.ts";
import { type Call, type Commands, command, reply } from "./command.ts";
import { describeFacade, needsFacade, viewOf } from "./replication/view.ts";
import { MAX_WRITE_BATCH_SIZE } from "./writes.ts";

const MAX_MESSAGE_BYTES = 48_000_000;
const MAX_WIRE_VERSION = 28;

function topologyVersion({ service, router }: Call): Doc {
  return doc({ processId: service.processId, counter: BigInt(router.topology.version) });
}

/** Resolves when the topology changes, or after the delay. That is real time, since the driver's patience is. */
async function awaitChange({ router, operation }: Call, delayMs: number): Promise<void> {
  const delay = startDelay(systemClock, delayMs, false);
  const unsubscribe = router.topology.onMembersChange(delay.wake);
  operation.endsWithClient = true;
  try {
    await operation.waitFor(delay.ended);
  } finally {
    delay.cancel();
    unsubscribe();
  }
}

function describeSelf(call: Call, helloOk: boolean | undefined): MaybePromise<Reply> {
  const primaryField = firstName(call.operation.command) === "hello" ? "isWritablePrimary" : "ismaster";
  if (needsFacade(call)) return andThen(describeFacade(call, primaryField), (role) => describeAs(call, helloOk, role));
  if (call.router.actsAsMongos(call.operation))
    return describeAs(call, helloOk, { [primaryField]: true, msg: "isdbgrid" });
  return andThen(viewOf(call), (view) => describeAs(call, helloOk, view.hello(primaryField)));
}

function describeAs(call: Call, helloOk: boolean | undefined, role: ReplyFields): Reply {
  const { router, operation } = call;
  return reply({
    helloOk: helloOk || undefined,
    topologyVersion: topologyVersion(call),
    ...role,
    maxBsonObjectSize: MAX_DOCUMENT_BYTES,
    maxMessageSizeBytes: MAX_MESSAGE_BYTES,
    maxWriteBatchSize: MAX_WRITE_BATCH_SIZE,
    localTime: new DateTime(router.clock.now()),
    logicalSessionTimeoutMinutes: SESSION_TIMEOUT_MINUTES,
    connectionId: operation.client.connectionId,
    minWireVersion: 0,
    maxWireVersion: MAX_WIRE_VERSION,
    readOnly: call.cluster.readOnlyDisk !== undefined,
  });
}

const hello = command({
  arguments: {
    helloOk: flag,
    client: object,
    topologyVersion: object,
    maxAwaitTimeMS: count,
    saslSupportedMechs: text,
    speculativeAuthenticate: object,
  },
  openEnded: true,
  privilege: { action: "connect", resource: "cluster" },
  run(call, { helloOk, client, topologyVersion: known, maxAwaitTimeMS, saslSupportedMechs, speculativeAuthenticate }) {
    call.operation.client.metadata ??= client;
    if (!known !== (maxAwaitTimeMS === undefined))
      fail(31368, "'topologyVersion' and 'maxAwaitTimeMS' must be given together");
    if (saslSupportedMechs !== undefined || speculativeAuthenticate) {
      return andThen(answerLoginQuestions(call, saslSupportedMechs, speculativeAuthenticate), (answers) =>
        andThen(describeSelf(call, helloOk), ({ body }) => ({ body: new Map([...body, ...answers]) })),
      );
    }
    if (!maxAwaitTimeMS || !valuesEqual(known, topologyVersion(call))) return describeSelf(call, helloOk);
    return awaitChange(call, maxAwaitTimeMS).then(() => describeSelf(call, helloOk));
  },
});

export const handshakeCommands: Commands = {
  hello,
  isMaster: hello,

  ping: command({
    arguments: {},
    openEnded: true,
    privilege: { action: "connect", resource: "cluster" },
    run: () => reply(),
  }),

  buildInfo: command({
    arguments: {},
    openEnded: true,
    privilege: { action: "connect", resource: "cluster" },
    run: () =>
      reply({
        version: MONGODB_VERSION,
        gitVersion: "shardlite",
        versionArray: [...MONGODB_VERSION.split(".").map(Number), 0],
        modules: [],
        bits: 64,
        debug: false,
        maxBsonObjectSize: MAX_DOCUMENT_BYTES,
        storageEngines: ["shardlite"],
      }),
  }),

  isdbgrid: command({
    arguments: {},
    privilege: { action: "connect", resource: "cluster" },
    run: ({ router, operation }) =>
      router.actsAsMongos(operation) ? reply({ isdbgrid: 1 }) : fail("CommandNotFound", "no such command: 'isdbgrid'"),
  }),

  whatsmyuri: command({
    arguments: {},
    privilege: { action: "connect", resource: "cluster" },
    run: ({ operation }) => reply({ you: operation.client.address ?? "embedded" }),
  }),
};
