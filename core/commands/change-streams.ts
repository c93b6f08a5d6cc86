// The `$changeStream` stage: its options, and where it may be opened.
import { assert, fail } from "../base/errors.ts";
import { type Doc, doc } from "../base/values.ts";
import { checkDatabaseName, collectionOf, isInternalDatabase } from "../cluster/config/namespace.ts";
import type { Aggregation } from "../cluster/router/aggregation.ts";
import { WatchScope } from "../cluster/router/change-streams/events.ts";
import { EventEncoder } from "../cluster/router/change-streams/output.ts";
import { openChangeStream, type Watch } from "../cluster/router/change-streams/stream.ts";
import { parseToken } from "../cluster/router/change-streams/token.ts";
import { refuseView } from "../cluster/router/route.ts";
import { describePipeline } from "../query/pipeline/analysis.ts";
import type { Pipeline } from "../query/pipeline/stage.ts";
import type { RowSource } from "../query/rows/rows.ts";
import { ArgumentParser, boolean, object, oneOf, refused, required, struct, timestamp } from "./arguments.ts";
import type { Call } from "./command.ts";

const STAGE = "$changeStream";

const stageOptions = new ArgumentParser({
  resumeAfter: object,
  startAfter: object,
  startAtOperationTime: timestamp,
  fullDocument: oneOf("default", "updateLookup", "whenAvailable", "required"),
  fullDocumentBeforeChange: oneOf("off", "whenAvailable", "required"),
  allChangesForCluster: boolean,
  showExpandedEvents: boolean,
  allowToRunOnConfigDB: refused,
  allowToRunOnSystemNS: refused,
  matchCollectionUUIDForUpdateLookup: refused,
  showCommitTimestamp: refused,
  showMigrationEvents: refused,
  showRawUpdateDescription: refused,
  showSystemEvents: refused,
});

/** `create` and `collMod` take this as `changeStreamPreAndPostImages`. */
export const imagesOption = struct({ enabled: required(boolean) });

/** Returns the options with `changeStreamPreAndPostImages` as given. They have it only while it is enabled. */
export function withImages({ db }: Call, options: Doc, given: { readonly enabled: boolean } | undefined): Doc {
  if (!given) return options;
  if (given.enabled && isInternalDatabase(db)) {
    fail("InvalidOptions", `changeStreamPreAndPostImages cannot be enabled in the ${db} database`);
  }
  const changed = new Map(options).set("changeStreamPreAndPostImages", doc({ enabled: true }));
  if (!given.enabled) changed.delete("changeStreamPreAndPostImages");
  return changed;
}

export function isChangeStream([first]: Pipeline): boolean {
  return first?.name === STAGE;
}

export function watch(call: Call, aggregation: Aggregation): Promise<RowSource> {
  return openChangeStream(call.cluster, call.operation, call.ns, aggregation, parseWatch(call, aggregation));
}

/** There is no plan to show: the stages are checked, and listed. */
export function explainWatch(call: Call, aggregation: Aggregation): Doc {
  parseWatch(call, aggregation);
  new EventEncoder(call.cluster, call.operation, call.ns, aggregation);
  return doc({ explainVersion: "1", stages: describePipeline(aggregation.pipeline) });
}

function parseWatch(call: Call, { pipeline }: Aggregation): Watch {
  const { command, concerns } = call.operation;
  const [stage] = pipeline;
  assert(stage.kind === "changeStream", "a change stream starts with its stage");
  const {
    resumeAfter,
    startAfter,
    startAtOperationTime: startAt,
    ...options
  } = stageOptions.parse(stage.options, STAGE);
  if (command.has("autocommit")) {
    fail("OperationNotSupportedInTransaction", `${STAGE} cannot be used in a multi-document transaction`);
  }
  const level = concerns.read?.get("level") ?? "majority";
  if (level !== "majority") fail("InvalidOptions", `${STAGE} needs the read concern 'majority', not '${level}'`);
  if (resumeAfter && startAfter) fail(50865, `Do not specify both 'resumeAfter' and 'startAfter' in a ${STAGE} stage`);
  const token = resumeAfter ?? startAfter;
  if (token && startAt) fail(40674, "Only one type of resume option is allowed, but multiple were found");
  const after = token && parseToken(token);
  if (resumeAfter && after?.isInvalidate) {
    fail("InvalidResumeToken", "'resumeAfter' cannot take the token of an invalidate event: use 'startAfter'");
  }
  return { ...options, scope: scopeOf(call, options.allChangesForCluster === true), after, startAt };
}

function scopeOf({ router, operation, db, ns }: Call, isWholeCluster: boolean): WatchScope {
  if (isWholeCluster) {
    if (ns === "admin") return new WatchScope(undefined);
    fail("InvalidOptions", `'allChangesForCluster' is only for the admin database, with no collection; found ${ns}`);
  }
  checkDatabaseName(db);
  if (isInternalDatabase(db)) fail("InvalidNamespace", `${STAGE} may not be opened on the internal ${db} database`);
  if (ns === db) return new WatchScope(db);
  refuseView(router.route(operation, ns));
  if (collectionOf(ns).startsWith("system.")) {
    fail("InvalidNamespace", `${STAGE} may not be opened on the internal ${ns} collection`);
  }
  return new WatchScope(ns);
}
