// Turns oplog entries into change events.
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, doc, firstName, type Value } from "../../../base/values.ts";
import { applyDiff, describeUpdate } from "../../../query/update/diff.ts";
import { collectionOf, databaseOf, isInternalDatabase, isWithin } from "../../config/namespace.ts";
import { viewsNamespace } from "../views.ts";
import { invalidateToken, tokenDocument } from "./token.ts";

export const SHARDING_EVENTS = ["shardCollection", "refineCollectionShardKey", "reshardCollection"] as const;

/** A stream watches a collection, a database or the cluster. */
export class WatchScope {
  readonly isCollection: boolean;

  /** `name` is a namespace, a database, or undefined for the cluster. */
  constructor(readonly name: string | undefined) {
    this.isCollection = name?.includes(".") === true;
  }

  hasCollection(ns: string): boolean {
    if (this.isCollection) return ns === this.name;
    return this.touches(databaseOf(ns)) && !collectionOf(ns).startsWith("system.");
  }

  /** Returns true if any of the watched data is in the database. */
  touches(db: string): boolean {
    return this.name === undefined ? db !== "" && !isInternalDatabase(db) : isWithin(this.name, db);
  }
}

export interface EventOptions {
  readonly fullDocument?: "default" | "updateLookup" | "whenAvailable" | "required";
  readonly fullDocumentBeforeChange?: "off" | "whenAvailable" | "required";
  readonly showExpandedEvents?: boolean;
}

export interface ChangeEvent {
  readonly token: string;
  readonly fields: Doc;
}

/** A command's event has these fields beside those of all events. */
interface Description {
  readonly type: string;
  readonly ns: string;
  /** A rename has its target here. */
  readonly to?: string;
  readonly operation?: Doc;
  readonly more?: Doc;
}

/** These events of commands are shown even without `showExpandedEvents`. */
const CLASSIC_TYPES = new Set(["drop", "rename", "dropDatabase"]);

/**
 * A transaction that takes a document from shard to shard has one of them log copies of the others' entries. A stream of
 * the cluster reads those, and one of a single shard reads the originals. Returns undefined for an entry to pass over.
 */
export function resolveRelay(entry: Doc, isOfOneShard: boolean): Doc | undefined {
  if (entry.has(isOfOneShard ? "relayedOp" : "isRelayed")) return undefined;
  return entry.has("relayedOp") ? entry.set("op", entry.get("relayedOp") as string) : entry;
}

/** Returns the event of one of the scope's entries, if it has one. */
export function eventOf(entry: Doc, token: string, scope: WatchScope, options: EventOptions): ChangeEvent | undefined {
  const op = entry.get("op");
  const ns = entry.get("ns") as string;
  if (op !== "c" && op !== "n" && !isViews(ns)) return { token, fields: documentEvent(entry, token, options) };
  const description = op === "c" ? describeCommand(entry) : op === "n" ? describeSharding(entry) : describeView(entry);
  if (!description || !isInScope(description, scope)) return undefined;
  const { type, to, operation, more = [] } = description;
  const isExpanded = options.showExpandedEvents === true;
  if (!isExpanded && (!CLASSIC_TYPES.has(type) || isViews(ns))) return undefined;
  const fields = headOf(entry, token, type, isExpanded).set("ns", namespaceDocument(description.ns));
  if (to) fields.set("to", namespaceDocument(to));
  if (isExpanded && operation) fields.set("operationDescription", operation);
  return { token, fields: new Map([...fields, ...more]) };
}

/** Returns the event that ends the stream, if the given event drops or renames what the stream watches. */
export function invalidateAfter({ token: cause, fields }: ChangeEvent, scope: WatchScope): ChangeEvent | undefined {
  const type = fields.get("operationType");
  const ends = scope.isCollection ? type === "drop" || type === "rename" : type === "dropDatabase";
  if (!ends || scope.name === undefined) return undefined;
  const token = invalidateToken(cause);
  const times = { clusterTime: fields.get("clusterTime"), wallTime: fields.get("wallTime") };
  return { token, fields: doc({ _id: tokenDocument(token), operationType: "invalidate", ...times }) };
}

function isViews(ns: string): boolean {
  return ns.endsWith(".system.views") && ns === viewsNamespace(databaseOf(ns));
}

function isInScope({ type, ns, to }: Description, scope: WatchScope): boolean {
  if (type === "dropDatabase") return !scope.isCollection && scope.touches(ns);
  return scope.hasCollection(ns) || (to !== undefined && scope.hasCollection(to));
}

function namespaceDocument(ns: string): Doc {
  const fields: Doc = new Map().set("db", databaseOf(ns));
  return ns.includes(".") ? fields.set("coll", collectionOf(ns)) : fields;
}

function headOf(entry: Doc, token: string, type: string, isExpanded: boolean): Doc {
  const fields: Doc = new Map();
  // A retryable write has a session too, and a statement's id beside it.
  if (entry.has("txnNumber") && !entry.has("stmtId")) {
    fields.set("txnNumber", entry.get("txnNumber") as Value).set("lsid", entry.get("lsid") as Value);
  }
  fields.set("_id", tokenDocument(token)).set("operationType", type);
  fields.set("clusterTime", (entry.get("commitTimestamp") ?? entry.get("ts")) as Value);
  if (isExpanded && entry.has("ui") && !isViews(entry.get("ns") as string)) {
    fields.set("collectionUUID", entry.get("ui") as Value);
  }
  return fields.set("wallTime", entry.get("wall") as Value);
}

function documentEvent(entry: Doc, token: string, options: EventOptions): Doc {
  const { fullDocument, fullDocumentBeforeChange = "off", showExpandedEvents = false } = options;
  const op = entry.get("op");
  const o = entry.get("o") as Doc;
  const type = op === "i" ? "insert" : op === "d" ? "delete" : o.has("_id") ? "replace" : "update";
  const fields = headOf(entry, token, type, showExpandedEvents);
  if (type === "insert" || type === "replace") fields.set("fullDocument", o);
  fields.set("ns", namespaceDocument(entry.get("ns") as string));
  fields.set("documentKey", type === "delete" ? o : (entry.get("o2") as Doc));
  if (type === "insert") return fields;
  const diff = type === "update" ? (o.get("diff") as Doc) : undefined;
  const before = entry.get("preImage") as Doc | undefined;
  if (diff) fields.set("updateDescription", describeUpdate(diff, showExpandedEvents));
  if (fullDocumentBeforeChange !== "off") {
    fields.set("fullDocumentBeforeChange", before ?? missingImage("pre", fullDocumentBeforeChange, fields));
  }
  if (diff && (fullDocument === "whenAvailable" || fullDocument === "required")) {
    fields.set("fullDocument", before ? applyDiff(before, diff) : missingImage("post", fullDocument, fields));
  }
  return fields;
}

function missingImage(kind: "pre" | "post", mode: "whenAvailable" | "required", event: Doc): null {
  if (mode === "whenAvailable") return null;
  const which = `the ${event.get("operationType")} in ${formatValue(event.get("ns"))}`;
  const reason = "changeStreamPreAndPostImages was not enabled on the collection";
  return fail("NoMatchingDocument", `The change stream requires a ${kind}-image, and ${which} has none: ${reason}`);
}

function without(fields: Doc, name: string): Doc {
  return new Map([...fields].filter(([each]) => each !== name));
}

function describeCommand(entry: Doc): Description | undefined {
  const db = databaseOf(entry.get("ns") as string);
  const o = entry.get("o") as Doc;
  const o2 = entry.get("o2") as Doc | undefined;
  const name = firstName(o) ?? "";
  const ns = `${db}.${o.get(name)}`;
  const operation = without(o, name);
  switch (name) {
    case "dropDatabase":
      return { type: name, ns: db };
    case "drop":
      return { type: name, ns };
    case "create":
      return { type: name, ns, operation, more: doc({ nsType: "collection" }) };
    case "createIndexes":
      return { type: name, ns, operation: doc({ indexes: [operation] }) };
    case "dropIndexes":
      return { type: name, ns, operation: doc({ indexes: [o2] }) };
    case "collMod": {
      const before = { collectionOptions: o2?.get("collectionOptions_old"), indexOptions: o2?.get("indexOptions_old") };
      return { type: "modify", ns, operation, more: doc({ stateBeforeChange: before }) };
    }
    case "renameCollection": {
      const to = o.get("to") as string;
      const renaming = doc({ to: namespaceDocument(to), dropTarget: o.get("dropTarget") });
      return { type: "rename", ns: o.get(name) as string, to, operation: renaming };
    }
    default:
      return undefined;
  }
}

function describeSharding(entry: Doc): Description | undefined {
  const o2 = entry.get("o2") as Doc | undefined;
  const type = SHARDING_EVENTS.find((name) => o2?.has(name));
  return o2 && type && { type, ns: entry.get("ns") as string, operation: without(o2, type) };
}

/** A view is a document of `system.views`, which is only ever replaced whole. */
function describeView(entry: Doc): Description | undefined {
  const o = entry.get("o") as Doc;
  const ns = o.get("_id");
  if (typeof ns !== "string") return undefined;
  if (entry.get("op") === "d") return { type: "drop", ns };
  const operation = without(o, "_id");
  if (entry.get("op") === "u") return { type: "modify", ns, operation };
  return { type: "create", ns, operation, more: doc({ nsType: "view" }) };
}
