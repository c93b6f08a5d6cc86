// collMod: changes a collection's options, an index's options, or a view's definition.
import { fail } from "../base/errors.ts";
import { formatValue } from "../base/format.ts";
import { scatter } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { type Doc, doc, integer, isNumeric, isTruthy, type Numeric, toNumber } from "../base/values.ts";
import { type CollectionHolder, exclusively, holdersOf, storeView } from "../cluster/router/catalog.ts";
import { checkShardKeyIndex, checkUniqueness, lookUpIndex } from "../cluster/router/indexes.ts";
import type { Route } from "../cluster/router/route.ts";
import { sendRequest } from "../cluster/router/shard-request.ts";
import { type ViewDefinition, viewsNamespace } from "../cluster/router/views.ts";
import { parseIndexSpec } from "../query/indexes/spec.ts";
import { type Argument, anything, count, flag, number, object, type Parsed, struct, text } from "./arguments.ts";
import { imagesOption, withImages } from "./change-streams.ts";
import {
  capsOf,
  checkValidator,
  checkView,
  refuseExpiry,
  VALIDATION_ARGUMENTS,
  VIEW_ARGUMENTS,
} from "./collection-options.ts";
import { type Call, type Commands, command, reply } from "./command.ts";

const MAX_EXPIRY_SECONDS = 2 ** 31 - 1;

const expiry: Argument<number | undefined> = {
  parse(value, owner, name) {
    const seconds = number.parse(value, owner, name);
    if (seconds === undefined) return undefined;
    if (!(seconds >= 0)) fail("InvalidOptions", "TTL index 'expireAfterSeconds' option cannot be less than 0");
    return Math.min(Math.trunc(seconds), MAX_EXPIRY_SECONDS);
  },
};

const INDEX_CHANGE = {
  name: text,
  keyPattern: object,
  hidden: flag,
  expireAfterSeconds: expiry,
  unique: flag,
  prepareUnique: flag,
  forceNonUnique: flag,
};

const ARGUMENTS = {
  ...VALIDATION_ARGUMENTS,
  ...VIEW_ARGUMENTS,
  index: struct(INDEX_CHANGE),
  cappedSize: count,
  cappedMax: number,
  changeStreamPreAndPostImages: imagesOption,
  expireAfterSeconds: anything,
  timeseries: object,
  dryRun: flag,
};

type Arguments = Parsed<typeof ARGUMENTS>;

interface IndexChange {
  readonly before: Doc;
  readonly after: Doc;
  /** The old and new values, for the reply. */
  readonly report: Doc;
}

async function modifyView(call: Call, view: ViewDefinition, args: Arguments): Promise<Reply> {
  const foreign = Object.entries(args).find(([name, value]) => value !== undefined && !(name in VIEW_ARGUMENTS));
  if (foreign) fail("InvalidOptions", `option not supported on a view: ${foreign[0]}`);
  const { viewOn = view.viewOn, pipeline = view.pipeline } = args;
  await storeView(call.router, call.operation, checkView(call, { ...view, viewOn, pipeline }));
  return reply();
}

async function modifyCollection(call: Call, args: Arguments): Promise<Reply> {
  const { cluster, router, operation, ns } = call;
  const route = router.routeForWrite(operation, ns, false);
  const holders = await holdersOf(router, operation, ns);
  const { info } =
    holders.find(({ shard }) => route.shards.includes(shard)) ?? fail("NamespaceNotFound", `ns does not exist: ${ns}`);
  const imaged = withImages(call, info.options, args.changeStreamPreAndPostImages);
  const options = changeOptions(call, changeCaps(imaged, args), args);
  const change = args.index && changeIndex(info.indexes, args.index);
  const changed = info.indexes.map((spec) => (spec === change?.before ? change.after : spec));
  checkShardKeyIndex(route.table, info.indexes, changed);
  if (args.dryRun && !args.index?.unique) fail("InvalidOptions", "dryRun needs an index that is to become unique");
  if (change?.after.has("prepareUnique")) checkUniqueness(route.table, change.after);
  if (change && isTruthy(change.before.get("unique")) !== isTruthy(change.after.get("unique"))) {
    await convertIndex(call, route, holders, change.after, args.dryRun === true);
  }
  if (args.dryRun) return reply();
  await scatter(holders, ({ shard, info: { indexes } }) => {
    const index = indexes.some((spec) => spec.get("name") === change?.after.get("name")) ? change?.after : undefined;
    const fromMigrate = shard !== route.shards[0];
    return sendRequest("modifyCollection", operation, route, shard, { options, index, fromMigrate });
  });
  if (change?.after.has("expireAfterSeconds")) await cluster.ttlMonitor.notice();
  return { body: change?.report ?? doc() };
}

/** Changes a capped collection's limits. The next insert deletes the documents that exceed them. */
function changeCaps(former: Doc, { cappedSize, cappedMax }: Arguments): Doc {
  if (cappedSize === undefined && cappedMax === undefined) return former;
  if (!former.get("capped")) fail("InvalidOptions", "Collection must be capped.");
  const size = cappedSize ?? toNumber(former.get("size") as Numeric);
  const caps = capsOf(size, cappedMax ?? (former.get("max") as number | undefined));
  return new Map([...caps, ...[...former].filter(([name]) => name !== "size" && name !== "max")]);
}

function changeOptions(call: Call, former: Doc, args: Arguments): Doc {
  const { validator, validationLevel, validationAction } = args;
  if (args.viewOn !== undefined || args.pipeline)
    fail("InvalidOptions", "'viewOn' and 'pipeline' are only supported on a view");
  if (args.timeseries) fail("InvalidOptions", "'timeseries' is only supported on a time series collection");
  if (args.expireAfterSeconds !== undefined) refuseExpiry();
  checkValidator(call, validator, former.get("collation") as Doc | undefined);
  if (!validator && !validationLevel && !validationAction) return former;
  const changes = doc({
    validator,
    validationLevel: validationLevel ?? former.get("validationLevel") ?? "strict",
    validationAction: validationAction ?? former.get("validationAction") ?? "error",
  });
  const options = new Map([...former, ...changes]);
  if (validator?.size === 0) options.delete("validator");
  return options;
}

function changeIndex(indexes: Doc[], given: Parsed<typeof INDEX_CHANGE>): IndexChange {
  const { name, keyPattern, hidden, expireAfterSeconds, ...uniqueness } = given;
  if (name !== undefined && keyPattern) fail("InvalidOptions", "Cannot specify both key pattern and name.");
  const which = name ?? keyPattern ?? fail("InvalidOptions", "Must specify either index name or key pattern.");
  if (hidden === undefined && expireAfterSeconds === undefined && Object.keys(uniqueness).length === 0)
    fail("InvalidOptions", "no expireAfterSeconds, hidden, unique, prepareUnique or forceNonUnique field");
  const before = lookUpIndex(indexes, which) ?? fail("IndexNotFound", `cannot find index ${formatValue(which)}`);
  const isId = before.get("name") === "_id_";
  const after = new Map(before);
  const report = doc();
  if (expireAfterSeconds !== undefined) {
    if (isId) fail("InvalidOptions", "the _id field does not support TTL indexes");
    if ((before.get("key") as Doc).size > 1)
      fail("InvalidOptions", "TTL indexes are single-field indexes, compound indexes do not support TTL");
    const former = before.get("expireAfterSeconds");
    if (isNumeric(former)) report.set("expireAfterSeconds_old", BigInt(Math.trunc(toNumber(former))));
    report.set("expireAfterSeconds_new", BigInt(expireAfterSeconds));
    after.set("expireAfterSeconds", integer(expireAfterSeconds));
  }
  if (hidden !== undefined && isId) fail("BadValue", "can't hide _id index");
  if (hidden !== undefined && hidden !== isTruthy(before.get("hidden"))) {
    report.set("hidden_old", !hidden).set("hidden_new", hidden);
    if (hidden) after.set("hidden", true);
    else after.delete("hidden");
  }
  changeUniqueness(after, uniqueness, report);
  return { before, after, report };
}

type Uniqueness = Pick<Parsed<typeof INDEX_CHANGE>, "unique" | "prepareUnique" | "forceNonUnique">;

/** Changes the spec in place, and adds what has changed to the reply's fields. */
function changeUniqueness(spec: Doc, { unique, prepareUnique, forceNonUnique }: Uniqueness, report: Doc): void {
  if (unique === false) fail("BadValue", "Cannot make index non-unique");
  if (forceNonUnique === false) fail("BadValue", "'forceNonUnique: false' is not supported");
  if ([unique, prepareUnique, forceNonUnique].filter((option) => option !== undefined).length > 1) {
    fail("InvalidOptions", "Only one of 'unique', 'prepareUnique' and 'forceNonUnique' can be changed at a time");
  }
  if (spec.get("name") === "_id_") {
    if (forceNonUnique) fail("InvalidOptions", "The _id index cannot be made non-unique");
  } else if (isTruthy(spec.get("unique"))) {
    if (forceNonUnique && spec.delete("unique")) report.set("forceNonUnique_new", true);
  } else if (unique) {
    if (!spec.delete("prepareUnique")) {
      fail("InvalidOptions", "Cannot make index unique with 'prepareUnique=false'. Run collMod to set it first.");
    }
    spec.set("unique", true);
    report.set("unique_new", true);
  } else if (prepareUnique !== undefined && prepareUnique !== spec.has("prepareUnique")) {
    // This refuses the kinds of index that cannot be unique.
    if (prepareUnique) parseIndexSpec(new Map(spec).set("unique", true));
    if (!spec.delete("prepareUnique")) spec.set("prepareUnique", true);
    report.set("prepareUnique_old", !prepareUnique).set("prepareUnique_new", prepareUnique);
  }
}

/** Every shard is searched for duplicates before any converts. `prepareUnique` keeps new ones out meanwhile. */
async function convertIndex(
  { operation }: Call,
  route: Route,
  holders: readonly CollectionHolder[],
  spec: Doc,
  isDryRun: boolean,
): Promise<void> {
  const { table } = route;
  if (table?.unique && !spec.has("unique") && table.key.isServedBy(spec)) {
    fail("InvalidOptions", "The index of a unique shard key cannot be made non-unique");
  }
  const having = holders.filter(({ info }) => info.indexes.some((each) => each.get("name") === spec.get("name")));
  const ask = async (rebuild: "dryRun" | "changed"): Promise<unknown> =>
    scatter(having, ({ shard }) => sendRequest("createIndexes", operation, route, shard, { specs: [spec], rebuild }));
  if (isDryRun || having.length > 1) await ask("dryRun");
  if (!isDryRun) await ask("changed");
}

export const modifyCommands: Commands = {
  collMod: command({
    arguments: ARGUMENTS,
    privilege: { action: "collMod", resource: "collection" },
    writes: true,
    run(call, args) {
      const { router, operation, ns, db } = call;
      return exclusively(router, operation, router.views.get(ns) ? [ns, viewsNamespace(db)] : [ns], () => {
        const view = router.views.get(ns);
        return view ? modifyView(call, view, args) : modifyCollection(call, args);
      });
    },
  }),
};
