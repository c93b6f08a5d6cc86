// reIndex, filemd5 and shutdown.

import { createHash } from "node:crypto";
import { decodeBatch } from "../base/batch.ts";
import { fail, hasCode, unsupported } from "../base/errors.ts";
import { scatter } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { Binary, doc, isNumeric, toNumber } from "../base/values.ts";
import { exclusively, holdersOf } from "../cluster/router/catalog.ts";
import { find } from "../cluster/router/reads.ts";
import { count, flag, refused, text } from "./arguments.ts";
import { type Call, type Commands, command, reply } from "./command.ts";

const CHUNKS_AT_A_TIME = 16;
const DEFAULT_CATCH_UP_SECONDS = 15;
const LOCAL_CLIENT = /^(\[(::ffff:127\.|::1\])|127\.|anonymous unix socket)/;

function reIndex({ router, operation, ns }: Call): Promise<Reply> {
  return exclusively(router, operation, [ns], async () => {
    const route = router.routeForWrite(operation, ns, false);
    const holders = await holdersOf(router, operation, ns);
    if (holders.length === 0) fail("NamespaceNotFound", `collection ${ns} does not exist`);
    await scatter(holders, ({ shard, info }) =>
      shard.createIndexes(operation.envelop(route, shard, { specs: info.indexes, rebuild: "same" as const })),
    );
    const { indexes } = holders[0].info;
    return reply({ nIndexesWas: indexes.length, nIndexes: indexes.length, indexes });
  });
}

async function fileMd5({ router, operation, db, value }: Call, root: string): Promise<Reply> {
  const query = { filter: doc({ files_id: { $eq: value } }), sort: doc({ n: 1 }), allowDiskUse: true };
  const stream = await find(router, operation, `${db}.${root}.chunks`, { ...query, batchSize: CHUNKS_AT_A_TIME });
  const hash = createHash("md5");
  let numChunks = 0;
  try {
    while (!stream.done) {
      for (const chunk of decodeBatch(await stream.next(CHUNKS_AT_A_TIME))) {
        const [n, data] = [chunk.get("n"), chunk.get("data")];
        if (!isNumeric(n) || toNumber(n) !== numChunks)
          fail(10040, `chunks out of order: chunk ${numChunks} is missing`);
        if (!(data instanceof Binary)) fail(50849, `The data of chunk ${numChunks} is not binary`);
        hash.update(data.value());
        numChunks++;
      }
    }
  } finally {
    stream.close();
  }
  return reply({ numChunks, md5: hash.digest("hex") });
}

/** Unless it is forced, it first gives the secondaries time to catch up. On a member's own port it stops that one. */
async function shutdown({ service, router, operation }: Call, force: boolean, timeoutSecs: number): Promise<Reply> {
  const { address, policy, member } = operation.client;
  const { topology } = router;
  if (address !== undefined && !policy && !LOCAL_CLIENT.test(address)) {
    fail("Unauthorized", "shutdown must run from localhost when running db without auth");
  }
  const hasPeers = member !== undefined && topology.membersOf(member.shard).length > 1;
  if (member && topology.isSharded && !hasPeers) unsupported("the shutdown of a shard's only member");
  const concern = doc({ w: "majority", wtimeout: Math.max(timeoutSecs * 1000, 1) });
  try {
    if (!force)
      await operation.waitFor(
        Promise.resolve(scatter(router.visibleShards(operation), (shard) => shard.awaitWriteConcern(concern))),
      );
  } catch (error) {
    // Any other failure, such as a set without a primary, leaves nothing to wait for.
    if (hasCode(error, "WriteConcernTimeout")) {
      fail("ExceededTimeLimit", "No electable secondaries caught up. Use { force: true } to shut down anyway");
    }
    operation.checkInterrupt();
  }
  if (hasPeers) await topology.shard(member.shard).control({ kind: "stop", member: member.id });
  else await service.beginShutdown();
  return reply();
}

export const maintenanceCommands: Commands = {
  reIndex: command({
    arguments: {},
    privilege: { action: "reIndex", resource: "collection" },
    writes: true,
    run: reIndex,
  }),

  filemd5: command({
    arguments: { root: text, partialOk: refused, startAt: refused, md5state: refused },
    privilege: { action: "find", resource: "database" },
    run: (call, { root }) => fileMd5(call, root || "fs"),
  }),

  shutdown: command({
    arguments: { force: flag, timeoutSecs: count },
    privilege: { action: "shutdown", resource: "cluster" },
    adminOnly: true,
    run: (call, { force = false, timeoutSecs = DEFAULT_CATCH_UP_SECONDS }) => shutdown(call, force, timeoutSecs),
  }),
};
