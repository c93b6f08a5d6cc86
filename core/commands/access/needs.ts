// The privileges that a command needs where they depend on its arguments. Any other needs the one that it declares.
// A pipeline needs one for each collection and each piece of the server's state that it reaches at any depth.
import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { type Doc, firstName, isDoc, isNullish, isNumeric, isTruthy, toNumber, type Value } from "../../base/values.ts";
import { databaseOf } from "../../cluster/config/namespace.ts";
import { isSameUser, type Need } from "../../cluster/router/client.ts";
import { fullNamespace } from "../../query/pipeline/options.ts";
import { parsePipeline } from "../../query/pipeline/parse.ts";
import { type Pipeline, type Stage, subPipelinesOf } from "../../query/pipeline/stage.ts";
import type { ArgumentTypes, Parsed } from "../arguments.ts";
import type { Call, Command } from "../command.ts";
import {
  ANY_ACTION,
  allows,
  EVERY_DATABASE,
  includesRole,
  isOrdinary,
  needsOn,
  parseNames,
  parseRoles,
  touches,
} from "./roles.ts";
import { type Account, asksForAllDatabases } from "./users.ts";

/** `body` has passed the command's own check of its arguments. */
type Rule = (call: Call, body: Doc, account: Account, args: Parsed<ArgumentTypes>) => Need[];

function isSet(fields: Doc, name: string): boolean {
  return isTruthy(fields.get(name));
}

function listed(fields: Doc, name: string): Value[] {
  const list = fields.get(name);
  return Array.isArray(list) ? list : [];
}

function when(condition: boolean, on: string | undefined, ...actions: string[]): Need[] {
  return condition ? needsOn(on, ...actions) : [];
}

function writing(ns: string, body: Doc, ...actions: string[]): Need[] {
  return [...needsOn(ns, ...actions), ...when(isSet(body, "bypassDocumentValidation"), ns, "bypassDocumentValidation")];
}

const bulkWrite: Rule = (_call, body) => {
  const namespaces = listed(body, "nsInfo").filter(isDoc);
  const needs = new Map<string, Need[]>();
  for (const op of listed(body, "ops").filter(isDoc)) {
    // As the command reads it, whatever is not an insert or an update is a delete.
    const kind = ["insert", "update"].find((name) => name === firstName(op)) ?? "delete";
    const at = op.get(kind);
    const ns = isNumeric(at) ? namespaces[Math.trunc(toNumber(at))]?.get("ns") : undefined;
    if (typeof ns !== "string") fail("BadValue", "An operation of bulkWrite names no entry of nsInfo");
    const actions = [kind === "delete" ? "remove" : kind, ...(isSet(op, "upsert") ? ["insert"] : [])];
    needs.set(`${actions} ${ns}`, writing(ns, body, ...actions));
  }
  return [...needs.values()].flat();
};

const mapReduce: Rule = ({ db, ns }, body) => {
  const out = body.get("out");
  const modes = isDoc(out) ? ["replace", "merge", "reduce"].map((mode) => out.get(mode)) : [out];
  const outDb = (isDoc(out) && out.get("db")) || db;
  const targets = modes.filter((name) => name !== undefined).map((name) => `${outDb}.${name}`);
  return [...needsOn(ns, "find"), ...targets.flatMap((target) => writing(target, body, "insert", "update", "remove"))];
};

/**
 * A view's readers need nothing on what it reads, so whoever defines it must be able to read that. One who cannot read
 * the view, such as a dbAdmin, may still base it on the ordinary collections beside it, which its readers read anyway.
 */
function viewNeeds({ router, db, ns }: Call, body: Doc, { grants }: Account): Need[] {
  if (!body.has("viewOn") && !body.has("pipeline")) return [];
  const former = router.views.get(ns);
  const stages = (body.get("pipeline") as Doc[] | undefined) ?? former?.pipeline ?? [];
  const source = `${db}.${body.get("viewOn") ?? former?.viewOn}`;
  const needs = [...needsOn(source, "find"), ...stagesNeeds(parsePipeline(stages), source)];
  if (allows(grants, { action: "find", on: ns })) return needs;
  return needs.filter(({ action, on }) => !(action === "find" && on && databaseOf(on) === db && isOrdinary(on)));
}

const renameCollection: Rule = ({ ns }, body) => {
  const to = String(body.get("to"));
  const isPlain = databaseOf(ns) === databaseOf(to) && isOrdinary(ns) && isOrdinary(to);
  const moving = isPlain
    ? [...needsOn(ns, "renameCollectionSameDB"), ...needsOn(to, "renameCollectionSameDB")]
    : [...needsOn(ns, "find", "dropCollection"), ...needsOn(to, "insert", "createIndex")];
  return [...moving, ...when(isSet(body, "dropTarget"), to, "dropCollection")];
};

const killCursors: Rule = ({ cluster }, body, account) => {
  const cursors = listed(body, "cursors").map((id) => cluster.cursors.get(id as bigint));
  const hasForeign = cursors.some((cursor) => cursor && !isSameUser(cursor.operation.user, account));
  return when(hasForeign, undefined, "killAnyCursor");
};

const killOp: Rule = ({ router }, body, account) => {
  const op = body.get("op");
  const target = router.operations.all().find(({ id }) => isNumeric(op) && id === toNumber(op));
  return when(!isSameUser(target?.user, account), undefined, "killop");
};

/** A session with a `uid` may be another user's. */
const sessionList: Rule = ({ value }, _body, { uid }) => {
  const uids = (value as Doc[]).map((session) => session.get("uid") ?? uid);
  return when(!uids.every((each) => valuesEqual(each, uid)), undefined, "killAnySession");
};

function onRoles(action: string, { db }: Call, body: Doc): Need[] {
  return parseRoles(listed(body, "roles"), db).map((role) => ({ action, on: role.db }));
}

const updateUser: Rule = (call, body) => [
  ...when(body.has("pwd") || body.has("mechanisms"), call.db, "changePassword"),
  ...when(body.has("customData"), call.db, "changeCustomData"),
  // The roles that it takes away may be of any database.
  ...when(body.has("roles"), EVERY_DATABASE, "revokeRole"),
  ...onRoles("grantRole", call, body),
];

const usersInfo: Rule = ({ db, value }, _body, account) => {
  if (asksForAllDatabases(value)) return [{ action: "viewUser" }];
  if (isNumeric(value)) return needsOn(db, "viewUser");
  const users = parseNames(value, "user", db);
  return users.flatMap((user) => when(user.name !== account.name || user.db !== account.db, user.db, "viewUser"));
};

const rolesInfo: Rule = ({ db, value }, _body, { roles }) =>
  isNumeric(value)
    ? needsOn(db, "viewRole")
    : parseRoles(value, db).flatMap((role) => when(!includesRole(roles, role), role.db, "viewRole"));

const mergeUsers: Rule = (_call, body) => [
  ...needsOn(EVERY_DATABASE, "createUser", "dropUser", "grantRole", "revokeRole"),
  ...[body.get("tempUsersCollection"), body.get("tempRolesCollection")].flatMap((ns) =>
    when(Boolean(ns), String(ns), "find"),
  ),
];

const RULES: { readonly [name: string]: Rule } = {
  insert: ({ ns }, body) => writing(ns, body, "insert"),
  update({ ns }, body) {
    const upserts = listed(body, "updates").some((each) => isDoc(each) && isSet(each, "upsert"));
    return [...writing(ns, body, "update"), ...when(upserts, ns, "insert")];
  },
  findAndModify: ({ ns }, body) => [
    ...writing(ns, body, "find", isSet(body, "remove") ? "remove" : "update"),
    ...when(isSet(body, "upsert"), ns, "insert"),
  ],
  bulkWrite,
  aggregate: ({ ns }, body, _account, { pipeline }) =>
    pipelineNeeds(pipeline as Pipeline, ns, isSet(body, "bypassDocumentValidation")),
  mapReduce,
  filemd5: ({ db }, body) => needsOn(`${db}.${body.get("root") || "fs"}.chunks`, "find"),
  // Its operations may do anything, to any collection.
  applyOps: () => [{ action: ANY_ACTION }],

  create: (call, body, account) => [...needsOn(call.ns, "createCollection"), ...viewNeeds(call, body, account)],
  collMod: (call, body, account) => [...needsOn(call.ns, "collMod"), ...viewNeeds(call, body, account)],
  renameCollection,
  dropDatabase: ({ db }) => [
    ...needsOn(db, "dropDatabase"),
    ...when(db === "admin", "admin.system.users", "dropCollection"),
  ],
  cloneCollectionAsCapped: ({ db, ns }, body) => [
    ...needsOn(ns, "find"),
    ...needsOn(`${db}.${body.get("toCollection")}`, "insert", "createIndex", "convertToCapped"),
  ],
  // With less than the privilege, these two list what the user has some right to.
  listDatabases(_call, body) {
    const wantsAll = !isNullish(body.get("authorizedDatabases")) && !isSet(body, "authorizedDatabases");
    return when(wantsAll, undefined, "listDatabases");
  },
  listCollections({ db }, body, { grants }) {
    const wantsOwn = isSet(body, "nameOnly") && isSet(body, "authorizedCollections") && touches(grants, db);
    return when(!wantsOwn, db, "listCollections");
  },

  killCursors,
  killOp,
  currentOp: (_call, body) => when(!isSet(body, "$ownOps"), undefined, "inprog"),
  endSessions: sessionList,
  killSessions: sessionList,

  createUser: (call, body) => [...needsOn(call.db, "createUser"), ...onRoles("grantRole", call, body)],
  updateUser,
  grantRolesToUser: (call, body) => onRoles("grantRole", call, body),
  revokeRolesFromUser: (call, body) => onRoles("revokeRole", call, body),
  usersInfo,
  rolesInfo,
  _mergeAuthzCollections: mergeUsers,
};

/** The keys are in lower case, which is how some commands are also known. */
const RULES_BY_NAME = new Map(Object.entries(RULES).map(([name, rule]) => [name.toLowerCase(), rule]));

export function needsOf(
  { privilege: { action, resource } }: Command,
  call: Call,
  account: Account,
  args: Parsed<ArgumentTypes>,
): Need[] {
  const { body } = call.request;
  const rule = RULES_BY_NAME.get(firstName(body)?.toLowerCase() ?? "");
  if (rule) return rule(call, body, account, args);
  return when(action !== "login", resource === "cluster" ? undefined : call.ns, action);
}

type SourceRule = (ns: string, option: (name: string) => boolean) => Need[];

/** These stages make their own input, in place of reading the collection. */
const SOURCES = new Map(
  Object.entries<SourceRule>({
    $documents: () => [],
    $collStats: (ns) => needsOn(ns, "collStats"),
    $indexStats: (ns) => needsOn(ns, "indexStats"),
    $planCacheStats: (ns) => needsOn(ns, "planCacheRead"),
    $currentOp: (_ns, option) => (option("allUsers") ? [{ action: "inprog" }] : []),
    $listSessions: () => [{ action: "listSessions" }],
    $listLocalSessions: () => [{ action: "listSessions" }],
    $shardedDataDistribution: () => [{ action: "shardedDataDistribution" }],
    $listClusterCatalog: () => [{ action: "listClusterCatalog" }],
    $changeStream: (ns, option) => [
      ...needsOn(option("allChangesForCluster") ? EVERY_DATABASE : ns, "changeStream", "find"),
      ...(option("allowToRunOnSystemNS") ? [{ action: ANY_ACTION }] : []),
    ],
  }),
);

const MAX_DATABASES = 4;
const WRITERS = new Map([
  ["$out", ["insert", "remove"]],
  ["$merge", ["insert", "update"]],
]);

interface Place {
  readonly ns: string;
  /** The databases of this pipeline and of those around it. A bare collection name is checked in each. */
  readonly databases: readonly string[];
  readonly bypassesValidation: boolean;
}

function stageNeeds(stage: Stage, place: Place): Need[] {
  const source = SOURCES.get(stage.name);
  if (source) return source(place.ns, (name) => "options" in stage && isTruthy(stage.options.get(name)));
  const collection = "collection" in stage && stage.collection;
  const named = collection ? place.databases.map((db) => fullNamespace(collection, db)) : [];
  const writes = WRITERS.get(stage.name);
  const actions = writes && place.bypassesValidation ? [...writes, "bypassDocumentValidation"] : (writes ?? ["find"]);
  const ns = named.at(-1) ?? place.ns;
  const inner = { ...place, ns, databases: [...new Set([...place.databases, databaseOf(ns)])] };
  if (inner.databases.length > MAX_DATABASES) fail("BadValue", `Sub-pipelines nest in over ${MAX_DATABASES} databases`);
  return [
    ...named.flatMap((each) => needsOn(each, ...actions)),
    ...subPipelinesOf(stage)
      .flat()
      .flatMap((each) => stageNeeds(each, inner)),
  ];
}

/** Returns what the stages need, apart from their input. */
function stagesNeeds(pipeline: Pipeline, ns: string, bypassesValidation = false): Need[] {
  return pipeline.flatMap((stage) => stageNeeds(stage, { ns, databases: [databaseOf(ns)], bypassesValidation }));
}

/** `ns` is a collection, or a database for `{ aggregate: 1 }`. There, an unknown first stage is for root alone. */
function pipelineNeeds(pipeline: Pipeline, ns: string, bypassesValidation: boolean): Need[] {
  const input = ns.includes(".") ? { action: "find", on: ns } : { action: ANY_ACTION };
  return [...(SOURCES.has(pipeline[0]?.name) ? [] : [input]), ...stagesNeeds(pipeline, ns, bypassesValidation)];
}
