// The commands that check, hash and compact the stored form of collections.
import { createHash } from "node:crypto";
import { elapsedMs } from "../base/clock.ts";
import { fail } from "../base/errors.ts";
import { scatter } from "../base/pace.ts";
import { sum } from "../base/sum.ts";
import { type Doc, doc, integer } from "../base/values.ts";
import { refuseView, unrouted } from "../cluster/router/route.ts";
import { sendRequest } from "../cluster/router/shard-request.ts";
import type { Shard } from "../replication/shard.ts";
import { isSound, type Validation } from "../shard/upkeep/validate.ts";
import { array, count, flag } from "./arguments.ts";
import { type Call, type Commands, command, reply } from "./command.ts";

/** Returns the shards that may hold the collection, including those with only its orphans. */
function holdersOf({ router, operation, ns }: Call): readonly Shard[] {
  const { table, shards } = refuseView(router.route(operation, ns));
  return table ? router.topology.shards : shards;
}

function describeValidation(ns: string, validation: Validation): Doc {
  const { uuid, warnings, corruptRecords } = validation;
  const indexes = validation.indexes.map((index) => ({ ...index, name: index.spec.get("name") as string }));
  const details = indexes.map(({ name, spec, isMultikey, errors }): [string, Doc] => [
    name,
    doc({ valid: errors.length === 0, spec, isMultikey, errors: errors.length > 0 ? errors : undefined }),
  ]);
  return doc({
    valid: isSound(validation),
    repaired: false,
    repairMode: "None",
    ns,
    uuid,
    warnings,
    errors: [
      ...validation.errors.map((error) => `Collection ${ns}: ${error}`),
      ...indexes.flatMap(({ name, errors }) => errors.map((error) => `Index ${name}: ${error}`)),
    ],
    extraIndexEntries: validation.extraEntries,
    missingIndexEntries: validation.missingEntries,
    nInvalidDocuments: corruptRecords.length,
    nNonCompliantDocuments: integer(validation.nonCompliant),
    nrecords: integer(validation.records),
    corruptRecords: corruptRecords.map(BigInt),
    nIndexes: indexes.length,
    keysPerIndex: new Map(indexes.map(({ name, keys }) => [name, integer(keys)])),
    indexDetails: new Map(details),
  });
}

export const storageCommands: Commands = {
  validate: command({
    arguments: { full: flag, metadata: flag, background: flag, repair: flag, fixMultikey: flag },
    openEnded: true,
    privilege: { action: "validate", resource: "collection" },
    async run(call, { full, metadata, background, repair, fixMultikey }) {
      const { router, operation, ns } = call;
      if (full && (background || metadata)) {
        fail("InvalidOptions", `validate takes { full: true } or { ${metadata ? "metadata" : "background"}: true }`);
      }
      if (repair || fixMultikey) fail("InvalidOptions", "validate does not repair: use `shardlite repair`");
      const shards = holdersOf(call);
      const found = await scatter(shards, (shard) =>
        sendRequest("validate", call.operation, unrouted(call.ns), shard, { full, metadataOnly: metadata }),
      );
      const raw = new Map<string, Doc>();
      for (const [at, each] of found.entries()) if (each) raw.set(shards[at].name, describeValidation(ns, each));
      const [first = fail("NamespaceNotFound", `Collection '${ns}' does not exist to validate.`)] = raw.values();
      if (!router.actsAsMongos(operation)) return { body: first };
      const valid = [...raw.values()].every((each) => each.get("valid"));
      const body = raw.size === 1 ? new Map(first) : doc({ ns, valid });
      for (const each of raw.values()) each.set("ok", 1);
      return { body: body.set("raw", raw) };
    },
  }),

  dbHash: command({
    arguments: { collections: array },
    privilege: { action: "dbHash", resource: "database" },
    runsOn: "member",
    async run(call, { collections = [] }) {
      const { router, operation, db } = call;
      const startedMs = elapsedMs();
      const names = collections.map((name) =>
        typeof name === "string" ? name : fail("BadValue", "collections entries have to be strings"),
      );
      const shard = router.primaryOf(operation, db);
      const hashes = await sendRequest("hashCollections", call.operation, unrouted(call.ns), shard, { names });
      return reply({
        host: router.topology.addressOf(operation.client.member ?? { shard: shard.name, id: 0 }),
        collections: new Map(hashes.map(({ name, md5 }) => [name, md5])),
        capped: hashes.filter(({ isCapped }) => isCapped).map(({ name }) => name),
        uuids: new Map(hashes.map(({ name, uuid }) => [name, uuid])),
        md5: createHash("md5")
          .update(hashes.map(({ md5 }) => md5).join(""))
          .digest("hex"),
        timeMillis: Math.round(elapsedMs() - startedMs),
      });
    },
  }),

  compact: command({
    arguments: { force: flag, dryRun: flag, freeSpaceTargetMB: count },
    privilege: { action: "compact", resource: "collection" },
    async run(call, { dryRun, freeSpaceTargetMB = 0 }) {
      const freed = await scatter(holdersOf(call), async (shard) => {
        const estimate = await sendRequest("compact", call.operation, unrouted(call.ns), shard, { dryRun: true });
        if (dryRun || estimate === undefined) return estimate;
        return estimate < freeSpaceTargetMB * 2 ** 20
          ? 0
          : sendRequest("compact", call.operation, unrouted(call.ns), shard, {});
      });
      if (freed.every((bytes) => bytes === undefined)) fail("NamespaceNotFound", "collection does not exist");
      return reply({ [dryRun ? "estimatedBytesFreed" : "bytesFreed"]: integer(sum(freed.map((bytes) => bytes ?? 0))) });
    },
  }),
};
