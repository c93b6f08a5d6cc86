// The commands that create, list, rename and drop collections, views and databases.
import { valuesEqual } from "../base/compare.ts";
import { fail } from "../base/errors.ts";
import { scatterPaced } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { type Doc, doc, isDoc } from "../base/values.ts";
import { checkNamespace, collectionOf } from "../cluster/config/namespace.ts";
import { copyAsCapped } from "../cluster/router/capped.ts";
import {
  coordinateCreate,
  coordinateDrop,
  coordinateDropDatabase,
  coordinateRename,
  createView,
  listCollections,
} from "../cluster/router/catalog.ts";
import { normalCollation, viewOptions } from "../cluster/router/views.ts";
import { compileFilter } from "../query/filter/filter.ts";
import { parseFilter } from "../query/filter/parse.ts";
import { parseIndexSpec } from "../query/indexes/spec.ts";
import { isProfile } from "../shard/data/catalog.ts";
import type { CollectionDescription } from "../shard/messages.ts";
import { visibleTo } from "./access/guard.ts";
import {
  ArgumentParser,
  anything,
  boolean,
  count,
  flag,
  nonEmpty,
  number,
  object,
  type Parsed,
  refused,
  required,
  text,
} from "./arguments.ts";
import { imagesOption, withImages } from "./change-streams.ts";
import {
  capsOf,
  checkValidator,
  checkView,
  optionsInListedOrder,
  refuseExpiry,
  VALIDATION_ARGUMENTS,
  VIEW_ARGUMENTS,
} from "./collection-options.ts";
import { type Call, type Commands, command, reply } from "./command.ts";
import { createProfile, refuseWhileProfiling } from "./monitoring/profile.ts";
import { cursorOptions, replyWithList, variablesOf } from "./reads.ts";

const CREATE_ARGUMENTS = {
  ...VALIDATION_ARGUMENTS,
  ...VIEW_ARGUMENTS,
  collation: object,
  capped: flag,
  size: count,
  max: number,
  idIndex: object,
  // Settings for other storage engines are kept, and mean nothing here.
  storageEngine: nonEmpty,
  indexOptionDefaults: nonEmpty,
  flags: number,
  changeStreamPreAndPostImages: imagesOption,
  timeseries: refused,
  clusteredIndex: refused,
  expireAfterSeconds: anything,
  encryptedFields: refused,
};

const INDEX_DEFAULTS = new ArgumentParser({ storageEngine: object });
const STORAGE_ENGINES = new Set(["wiredTiger", "inMemory", "devnull"]);

type CreateArguments = Parsed<typeof CREATE_ARGUMENTS>;

function collectionOptions(call: Call, args: CreateArguments): Doc {
  const { validator, validationLevel, validationAction, storageEngine, indexOptionDefaults, idIndex } = args;
  if (args.pipeline) fail("InvalidOptions", "'pipeline' requires 'viewOn' to also be specified");
  const collation = normalCollation(args.collation);
  if (idIndex) checkIdIndex(idIndex, collation);
  checkStorageEngine(storageEngine);
  checkStorageEngine(indexOptionDefaults && INDEX_DEFAULTS.parse(indexOptionDefaults, "create").storageEngine);
  checkValidator(call, validator, collation);
  const validation = { validator: validator?.size ? validator : undefined, validationLevel, validationAction };
  return new Map([...cappedOptions(args), ...doc({ storageEngine, indexOptionDefaults, ...validation, collation })]);
}

function checkIdIndex(spec: Doc, collation: Doc | undefined): void {
  if (!valuesEqual(spec.get("key"), doc({ _id: 1 }))) fail("BadValue", "The key of 'idIndex' must be { _id: 1 }");
  parseIndexSpec(spec, collation);
}

function checkStorageEngine(settings: Doc | undefined): void {
  for (const [engine, value] of settings ?? []) {
    if (!isDoc(value)) fail("BadValue", `'storageEngine.${engine}' has to be an embedded document.`);
    if (!STORAGE_ENGINES.has(engine)) fail("InvalidOptions", `${engine} is not a storage engine of MongoDB's`);
  }
}

function cappedOptions({ capped, size, max }: CreateArguments): Doc {
  if (!capped) {
    if (size === undefined && max === undefined) return doc();
    fail("InvalidOptions", "the 'capped' field needs to be true when either the 'size' or 'max' fields are present");
  }
  if (size === undefined) fail("InvalidOptions", "the 'size' field is required when 'capped' is true");
  return capsOf(size, max);
}

async function create(call: Call, args: CreateArguments): Promise<Reply> {
  const { router, operation, ns } = call;
  const { viewOn, pipeline = [] } = args;
  checkNamespace(ns);
  if (args.collation?.size === 0) fail("IDLFailedToParse", "A collation needs a 'locale'");
  if (args.expireAfterSeconds !== undefined) refuseExpiry();
  if (viewOn === undefined) {
    const options = withImages(call, collectionOptions(call, args), args.changeStreamPreAndPostImages);
    await (isProfile(ns) ? createProfile(call, options) : coordinateCreate(router, operation, ns, options));
    return reply();
  }
  // As in MongoDB, a view's caps and validator are accepted and dropped.
  const foreign = (["idIndex", "changeStreamPreAndPostImages"] as const).find((name) => args[name]);
  if (foreign) fail("InvalidOptions", `option not supported on a view: ${foreign}`);
  const view = { ns, viewOn, pipeline, collation: normalCollation(args.collation) };
  await createView(router, operation, checkView(call, view));
  return reply();
}

function describeCollection({ ns, options, uuid, indexes }: CollectionDescription): Doc {
  const idIndex = indexes.find((spec) => spec.get("name") === "_id_");
  return doc({
    name: collectionOf(ns),
    type: "collection",
    options: optionsInListedOrder(options),
    info: { readOnly: false, uuid },
    idIndex,
  });
}

/** Returns the entries that a command's `filter` matches. */
export function matching(call: Call, entries: Doc[], filter: Doc | undefined): Doc[] {
  if (!filter?.size) return entries;
  const compiled = compileFilter(parseFilter(filter), { variables: variablesOf(call, undefined) });
  return entries.filter((entry) => compiled.matches(entry));
}

export const collectionCommands: Commands = {
  create: command({
    arguments: CREATE_ARGUMENTS,
    privilege: { action: "createCollection", resource: "collection" },
    writes: true,
    run: create,
  }),

  drop: command({
    arguments: {},
    privilege: { action: "dropCollection", resource: "collection" },
    writes: true,
    async run(call) {
      const { router, operation, ns } = call;
      checkNamespace(ns);
      refuseWhileProfiling(call);
      const dropped = await coordinateDrop(router, operation, ns);
      return reply(dropped && { nIndexesWas: dropped === "view" ? undefined : dropped.indexes.length, ns });
    },
  }),

  dropDatabase: command({
    arguments: { dropDatabase: required(number) },
    privilege: { action: "dropDatabase", resource: "database" },
    writes: true,
    async run({ router, operation, db }, args) {
      if (args.dropDatabase !== 1) fail("IllegalOperation", "have to pass 1 as db parameter");
      await coordinateDropDatabase(router, operation, db);
      return reply();
    },
  }),

  renameCollection: command({
    arguments: { to: required(text), dropTarget: boolean, stayTemp: boolean },
    privilege: { action: "renameCollectionSameDB", resource: "namespace" },
    adminOnly: true,
    writes: true,
    async run({ router, operation, ns }, { to, dropTarget = false }) {
      checkNamespace(to);
      await coordinateRename(router, operation, { from: ns, to, dropTarget });
      return reply();
    },
  }),

  convertToCapped: command({
    arguments: { size: number },
    privilege: { action: "convertToCapped", resource: "collection" },
    writes: true,
    async run({ cluster, operation, ns }, { size = 0 }) {
      if (!(size >= 1)) fail("InvalidOptions", "Capped collection size must be greater than zero");
      await copyAsCapped(cluster, operation, ns, ns, capsOf(Math.trunc(size), undefined));
      return reply();
    },
  }),

  cloneCollectionAsCapped: command({
    arguments: { toCollection: required(text), size: required(count) },
    privilege: { action: "convertToCapped", resource: "collection" },
    writes: true,
    async run({ cluster, operation, db, ns }, { toCollection, size }) {
      const to = `${db}.${toCollection}`;
      if (to === ns) fail("NamespaceExists", `${to} already exists`);
      await copyAsCapped(cluster, operation, ns, to, capsOf(size, undefined));
      return reply();
    },
  }),

  listCollections: command({
    arguments: { filter: object, nameOnly: flag, authorizedCollections: flag, cursor: cursorOptions },
    privilege: { action: "listCollections", resource: "database" },
    async run(call, { filter, nameOnly, cursor }) {
      const { router, operation, db } = call;
      const collections = await scatterPaced(await listCollections(router, operation, db), describeCollection);
      const views = router.views
        .of(db)
        .map((view) =>
          doc({ name: collectionOf(view.ns), type: "view", options: viewOptions(view), info: { readOnly: true } }),
        );
      const isVisible = visibleTo(call, { action: "listCollections", on: db });
      const shown = [...collections, ...views].filter((entry) => isVisible(`${db}.${entry.get("name")}`));
      const entries = shown.map((entry) =>
        nameOnly ? doc({ name: entry.get("name"), type: entry.get("type") }) : entry,
      );
      return replyWithList(call, `${db}.$cmd.listCollections`, matching(call, entries, filter), cursor?.batchSize);
    },
  }),
};
