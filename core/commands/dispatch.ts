// Checks a request against its entry in the command table, and reads the fields that every command takes.
import { compareTimestamps } from "../base/compare.ts";
import { fail } from "../base/errors.ts";
import { type Doc, isDoc, isNumeric, Timestamp, toNumber, typeName, type Value } from "../base/values.ts";
import { checkDatabaseName, checkNamespace } from "../cluster/config/namespace.ts";
import { directMember, privateSessionId } from "../cluster/router/client.ts";
import type { Operation } from "../cluster/router/operation.ts";
import type { Router } from "../cluster/router/router.ts";
import { MAX_MEMBERS } from "../replication/set/config.ts";
import { authorize, requireLogin } from "./access/guard.ts";
import {
  type ArgumentTypes,
  anything,
  binData,
  flag,
  number,
  object,
  objects,
  oneOf,
  type Parsed,
  struct,
  text,
  timestamp,
  unknownField,
  wrongType,
} from "./arguments.ts";
import type {
  Call,
  Command,
  CommandEntry,
  CommandTable,
  PreparedCommand,
  Resource,
  ServiceContext,
} from "./command.ts";
import type { CommandRequest } from "./request.ts";
import { checkStableApi } from "./stable-api.ts";

export interface CheckedCall {
  readonly command: Command;
  readonly call: Call;
  readonly args: Parsed<ArgumentTypes>;
}

const MAX_TIME_MS = 2 ** 31 - 1;

const readConcern = struct({
  level: oneOf("local", "available", "majority", "linearizable", "snapshot"),
  afterClusterTime: timestamp,
  afterOpTime: anything,
  atClusterTime: anything,
  provenance: text,
});
const writeConcern = struct({ w: anything, j: flag, fsync: flag, wtimeout: anything, provenance: text });
const readPreferenceMode = oneOf("primary", "primaryPreferred", "secondary", "secondaryPreferred", "nearest");

/** These commands take `rawData: true`, which changes only how a time series collection is seen. */
const RAW_DATA_COMMANDS = new Set(
  `aggregate bulkWrite count createIndexes delete distinct dropIndexes find findAndModify findandmodify insert
  listCollections listIndexes update`.split(/\s+/),
);

type GenericField = (operation: Operation, value: Value, owner: string, command: Command) => void;

const ignored: GenericField = () => {};
const needsApiVersion: GenericField = (operation, value, owner) => {
  if (typeof value !== "boolean") wrongType(value, `${owner}'s API parameter`, "bool");
  checkStableApi(operation.command);
};
const transactionField: GenericField = (operation) => {
  operation.session = { ...operation.session, inTransaction: true };
};

const GENERIC_FIELDS = new Map<string, GenericField>(
  Object.entries<GenericField>({
    $db: ignored,
    $clusterTime: ignored,
    comment: ignored,
    apiStrict: needsApiVersion,
    // Version 1 of the stable API deprecates nothing.
    apiDeprecationErrors: needsApiVersion,
    autocommit: transactionField,
    startTransaction: transactionField,
    apiVersion(_operation, value) {
      if (value !== "1") fail("APIVersionError", 'API version must be "1"');
    },
    rawData(_operation, value, owner) {
      if (typeof value !== "boolean") wrongType(value, `${owner}.rawData`, "bool");
      if (value && !RAW_DATA_COMMANDS.has(owner)) fail("InvalidOptions", "Command does not support the rawData option");
    },
    lsid(operation, value, owner) {
      const id = object.parse(value, owner, "lsid")?.get("id") ?? null;
      const given =
        binData.parse(id, "lsid", "id") ??
        fail("IDLFailedToParse", "BSON field 'lsid.id' is missing but a required field");
      operation.session = { ...operation.session, id: privateSessionId(operation.user?.uid, given) };
    },
    txnNumber(operation, value, owner) {
      const isWhole = typeof value === "bigint" || Number.isInteger(value);
      const txnNumber = isWhole ? BigInt(value as number | bigint) : wrongType(value, `${owner}.txnNumber`, "long");
      operation.session = { ...operation.session, txnNumber };
    },
    maxTimeMS(operation, value, owner) {
      const limit = number.parse(value, owner, "maxTimeMS") ?? 0;
      if (!Number.isInteger(limit)) fail("FailedToParse", `Expected an integer: maxTimeMS: ${limit}`);
      if (limit < 0 || limit > MAX_TIME_MS)
        fail("BadValue", `maxTimeMS must be from 0 to ${MAX_TIME_MS}, not ${limit}`);
      if (limit > 0) operation.limitTime(limit);
    },
    $readPreference(operation, value, owner) {
      const readPreference = object.parse(value, owner, "$readPreference");
      readPreferenceMode.parse(readPreference?.get("mode") ?? null, "$readPreference", "mode");
      if (readPreference && readPreference.size > 1) checkPreference(readPreference);
      operation.concerns = { ...operation.concerns, readPreference };
    },
    readConcern(operation, value, owner, command) {
      const { level } = readConcern.parse(value, owner, "readConcern") ?? {};
      if (level === "available" && command.writes) fail("InvalidOptions", `${owner} does not support this readConcern`);
      if (isDoc(value)) operation.concerns = { ...operation.concerns, read: value };
    },
    writeConcern(operation, value, owner, command) {
      if (!isDoc(value) || value.size > 0)
        operation.concerns = { ...operation.concerns, write: parseWriteConcern(value, owner) };
      const allowed = command.writes || command.writesIf || command.openEnded || command.adminOnly;
      if (operation.concerns.write && !allowed) fail("InvalidOptions", "Command does not support writeConcern");
    },
  }),
);

export function isGenericField(name: string): boolean {
  return GENERIC_FIELDS.has(name);
}

export function findCommand(table: CommandTable, name: string): CommandEntry {
  return table.get(name) ?? fail("CommandNotFound", `no such command: '${name}'`);
}

export function checkCall(
  service: ServiceContext,
  operation: Operation,
  request: CommandRequest<PreparedCommand>,
): CheckedCall {
  const { db, name, prepared, genericFields } = request;
  const { cluster } = service;
  const { router } = cluster;
  const command = prepared?.command ?? findCommand(service.commands, name).command;
  const isGuarded = operation.client.policy !== undefined;
  if (isGuarded) requireLogin(service.users, operation, name, command);
  if (command.adminOnly || command.runsOn) checkPlace(router, operation, command, name);
  const args = prepared?.args ?? parseArguments(service, operation, request);
  if (prepared && genericFields.size > 0) {
    for (const [field, value] of genericFields) GENERIC_FIELDS.get(field)?.(operation, value, name, command);
  }
  if (operation.concerns.readPreference && isDriverDefault(router, operation))
    operation.concerns = { ...operation.concerns, readPreference: undefined };
  if (operation.concerns.read) checkAfterClusterTime(router, operation.concerns.read, genericFields);
  if (operation.session.id) cluster.cursors.refreshSession(operation.session.id);
  const value = prepared?.value ?? request.text.get(name) ?? null;
  const ns = prepared?.ns ?? namespaceOf(command.privilege.resource, db, value);
  const call = { service, cluster, router, operation, request, db, ns, value };
  if (isGuarded) authorize(command, call, args);
  operation.ns = name === "getMore" ? `${db}.${request.text.get("collection")}` : ns;
  return { command, call, args };
}

function checkPlace(router: Router, operation: Operation, { adminOnly, runsOn }: Command, name: string): void {
  if (adminOnly && operation.db !== "admin")
    fail("Unauthorized", `${name} may only be run against the admin database.`);
  if (runsOn === "router" && directMember(operation.client)) {
    fail("CommandNotFound", `no such command: '${name}'. Are you connected to mongos?`);
  }
  if (runsOn === "member" && router.actsAsMongos(operation)) {
    fail("CommandNotFound", `no such cmd: ${name} is not supported through mongos. Connect to a member's own port.`);
  }
}

/** Also reads the generic fields, so that the first of a request's faults is the one reported. */
function parseArguments(
  { commands }: ServiceContext,
  operation: Operation,
  { name, text }: CommandRequest,
): Parsed<ArgumentTypes> {
  const { command, parser } = findCommand(commands, name);
  return parser.parse(text, name, (field, value) => {
    if (field === name) return;
    const generic = GENERIC_FIELDS.get(field);
    if (generic) generic(operation, value, name, command);
    else if (!command.openEnded) unknownField(name, field);
  });
}

/**
 * A driver that talks to one host of a replica set sends "primaryPreferred" in place of "primary". At the cluster's port
 * that must not become a stale read from a secondary while there is no primary.
 */
function isDriverDefault({ topology }: Router, { client, concerns: { readPreference } }: Operation): boolean {
  if (!client.port || client.member || !topology.presentsSet) return false;
  return readPreference?.size === 1 && readPreference.get("mode") === "primaryPreferred";
}

/** A client may have seen a later time than the cluster knows of, before a restart. It then also sends that time. */
function checkAfterClusterTime(router: Router, concern: Doc, genericFields: ReadonlyMap<string, Value>): void {
  const after = concern.get("afterClusterTime");
  if (!(after instanceof Timestamp)) return;
  if (after.isZero()) fail("InvalidOptions", "afterClusterTime cannot be a null timestamp");
  const gossip = genericFields.get("$clusterTime");
  const known = [router.clusterTime(), isDoc(gossip) && gossip.get("clusterTime")];
  if (known.some((time) => time instanceof Timestamp && compareTimestamps(after, time) <= 0)) return;
  fail("InvalidOptions", "readConcern afterClusterTime value must not be greater than the current clusterTime");
}

export function namespaceOf(resource: Resource, db: string, value: Value): string {
  if (resource === "database" || resource === "cluster") return db;
  if (resource === "collectionOrDatabase" && isNumeric(value)) return db;
  if (typeof value !== "string") fail("InvalidNamespace", `collection name has invalid type ${typeName(value)}`);
  if (resource !== "namespace" && resource !== "namespaceOrDatabase") return `${db}.${value}`;
  if (resource === "namespace" || value.includes(".")) checkNamespace(value);
  else checkDatabaseName(value);
  return value;
}

function checkPreference(preference: Doc): void {
  const tags = objects.parse(preference.get("tags") ?? null, "$readPreference", "tags");
  const staleness = number.parse(
    preference.get("maxStalenessSeconds") ?? null,
    "$readPreference",
    "maxStalenessSeconds",
  );
  if (preference.get("mode") === "primary" && (staleness || tags?.some(({ size }) => size > 0))) {
    fail("BadValue", "The read preference 'primary' takes no tags and no maxStalenessSeconds");
  }
  if (staleness && staleness < 90) fail(staleness < 0 ? "BadValue" : 160, "maxStalenessSeconds must be at least 90");
}

export function parseWriteConcern(value: Value, owner: string): Doc | undefined {
  const parsed = writeConcern.parse(value, owner, "writeConcern");
  if (!parsed) return undefined;
  const { w, j, fsync } = parsed;
  if (j && fsync) fail("FailedToParse", "fsync and j options cannot be used together");
  if (isNumeric(w)) {
    const members = toNumber(w);
    if (members >= 0 && members <= MAX_MEMBERS) return value as Doc;
    fail("FailedToParse", `w has to be a non-negative number and not greater than ${MAX_MEMBERS}; found: ${members}`);
  }
  if (w !== undefined && typeof w !== "string" && !isDoc(w)) {
    fail("FailedToParse", `w has to be a number, string, or object; found: ${typeName(w)}`);
  }
  return value as Doc;
}
