// The commands that create, list, rebuild and drop indexes.
import { fail } from "../base/errors.ts";
import { scatter } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { type Doc, isDoc, isNumeric, toNumber } from "../base/values.ts";
import { describeCollection, exclusively, holdersOf } from "../cluster/router/catalog.ts";
import { type CommitQuorum, coordinateCreateIndexes, coordinateDropIndexes } from "../cluster/router/indexes.ts";
import { refuseView } from "../cluster/router/route.ts";
import { sendRequest } from "../cluster/router/shard-request.ts";
import { inListedOrder } from "../query/indexes/spec-options.ts";
import { MAX_MEMBERS } from "../replication/set/config.ts";
import { type Argument, anything, arrayOf, flag, objects, refused, required, text, wrongType } from "./arguments.ts";
import { type Call, type Commands, command, reply } from "./command.ts";
import { cursorOptions, replyWithList } from "./reads.ts";

/** MongoDB knows these fields of an index's spec. */
const INDEX_OPTIONS = new Set(
  `key name v ns unique sparse hidden background partialFilterExpression expireAfterSeconds collation storageEngine
   weights default_language language_override textIndexVersion 2dsphereIndexVersion bits min max coarsestIndexedLevel
   finestIndexedLevel wildcardProjection prepareUnique clustered dropDups`.split(/\s+/),
);

const indexChoice: Argument<string | Doc | string[] | undefined> = {
  parse(value, owner, name) {
    if (typeof value === "string" || isDoc(value)) return value;
    if (Array.isArray(value) && value.length === 1 && value[0] === "*") return "*";
    return Array.isArray(value)
      ? arrayOf(text).parse(value, owner, name)
      : wrongType(value, `${owner}.${name}`, "string, object or array");
  },
};

const quorum: Argument<CommitQuorum | undefined> = {
  parse(value, owner, name) {
    if (value === undefined || value === null) return undefined;
    if (typeof value === "string") return value || fail("FailedToParse", `${name} cannot be an empty string`);
    if (!isNumeric(value)) return wrongType(value, `${owner}.${name}`, "number or string");
    const members = Math.trunc(toNumber(value));
    return members >= 0 && members <= MAX_MEMBERS
      ? members
      : fail("FailedToParse", `${name} must be from 0 to ${MAX_MEMBERS}`);
  },
};

function noteOn(added: number, asked: number): string | undefined {
  if (added === 0) return "all indexes already exist";
  return added < asked ? "index already exists" : undefined;
}

const dropIndexesCommand = command({
  arguments: { index: required(indexChoice) },
  privilege: { action: "dropIndex", resource: "collection" },
  writes: true,
  async run({ router, operation, ns }, { index }) {
    const nIndexesWas = await coordinateDropIndexes(router, operation, ns, index);
    return reply({ nIndexesWas, msg: index === "*" ? "non-_id indexes dropped for collection" : undefined });
  },
});

function reIndex({ router, operation, ns }: Call): Promise<Reply> {
  return exclusively(router, operation, [ns], async () => {
    const route = router.routeForWrite(operation, ns, false);
    const holders = await holdersOf(router, operation, ns);
    if (holders.length === 0) fail("NamespaceNotFound", `collection ${ns} does not exist`);
    await scatter(holders, ({ shard, info }) =>
      sendRequest("createIndexes", operation, route, shard, { specs: info.indexes, rebuild: "same" as const }),
    );
    const { indexes } = holders[0].info;
    return reply({ nIndexesWas: indexes.length, nIndexes: indexes.length, indexes });
  });
}

export const indexCommands: Commands = {
  createIndexes: command({
    arguments: { indexes: required(objects), ignoreUnknownIndexOptions: flag, commitQuorum: quorum, v: anything },
    privilege: { action: "createIndex", resource: "collection" },
    writes: true,
    async run({ cluster, router, operation, ns }, { indexes, ignoreUnknownIndexOptions, commitQuorum }) {
      if (indexes.length === 0) fail("BadValue", "Must specify at least one index to create");
      const isKept = (name: string): boolean =>
        name !== "ns" && (!ignoreUnknownIndexOptions || INDEX_OPTIONS.has(name));
      const specs = indexes.map((spec) => new Map([...spec].filter(([name]) => isKept(name))));
      const result = await coordinateCreateIndexes(router, operation, ns, specs, commitQuorum);
      const { before, after, createdCollection } = result;
      if (specs.some((spec) => spec.has("expireAfterSeconds"))) await cluster.ttlMonitor.notice();
      const isNew = after > before || createdCollection;
      return reply({
        numIndexesBefore: before,
        numIndexesAfter: after,
        createdCollectionAutomatically: isNew ? createdCollection : undefined,
        note: noteOn(after - before, specs.length),
      });
    },
  }),

  dropIndexes: dropIndexesCommand,
  deleteIndexes: dropIndexesCommand,

  listIndexes: command({
    arguments: { cursor: cursorOptions, includeBuildUUIDs: refused, includeIndexBuildInfo: refused },
    privilege: { action: "listIndexes", resource: "collection" },
    async run(call, { cursor }) {
      const { router, operation, ns } = call;
      refuseView(router.route(operation, ns));
      const info =
        (await describeCollection(router, operation, ns)) ?? fail("NamespaceNotFound", `ns does not exist: ${ns}`);
      return replyWithList(call, ns, info.indexes.map(inListedOrder), cursor?.batchSize);
    },
  }),

  reIndex: command({
    arguments: {},
    privilege: { action: "reIndex", resource: "collection" },
    writes: true,
    run: reIndex,
  }),
};
