// The commands that read documents, and those of their cursors.

import { fail } from "../base/errors.ts";
import { formatValue } from "../base/format.ts";
import { andThen, type MaybePromise } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { type Doc, integer, isDoc, isNumeric, toNumber, type Value } from "../base/values.ts";
import { type Aggregation, aggregate, checkAggregationTarget } from "../cluster/router/aggregation.ts";
import { DEFAULT_BATCH_SIZE, type OpenCursorOptions } from "../cluster/router/cursors.ts";
import { explainAggregation, explainQuery } from "../cluster/router/explain.ts";
import {
  type Count,
  count as countDocuments,
  type Distinct,
  distinct,
  type Find,
  find,
  tail,
} from "../cluster/router/reads.ts";
import { ANY_SIZE } from "../cluster/router/shard-cursor.ts";
import { evaluateVariables } from "../query/expression/compile.ts";
import { checkDistanceUse } from "../query/geo/distance-use.ts";
import { SESSION_VARIABLE } from "../query/javascript/session.ts";
import { checkPipelineMetadata, writesOutput } from "../query/pipeline/analysis.ts";
import { wholeNumber } from "../query/pipeline/options.ts";
import { parsePipeline } from "../query/pipeline/parse.ts";
import type { Pipeline } from "../query/pipeline/stage.ts";
import { ListSource } from "../query/rows/operators.ts";
import type { RowSource } from "../query/rows/rows.ts";
import { DecodedRows } from "../query/rows/rows.ts";
import { evaluated, runSliced, withinDeadline } from "../query/slicing.ts";
import { checkScoreUse, readsMetadata } from "../query/text/score-use.ts";
import {
  type Argument,
  anything,
  arrayOf,
  boolean,
  count,
  flag,
  hint,
  nonEmpty,
  notNull,
  object,
  objects,
  type Parsed,
  required,
  struct,
  text,
  wrongType,
} from "./arguments.ts";
import { explainWatch, isChangeStream, watch } from "./change-streams.ts";
import { type Call, type Command, type Commands, command, reply } from "./command.ts";
import { checkStableStages } from "./stable-api.ts";

/** Shared by all requests that have no filter. */
export const NO_FILTER: Doc = new Map();

const DEFAULT_AWAIT_MS = 1000;

export const cursorOptions = struct({ batchSize: count });

const cursorId: Argument<bigint | undefined> = {
  parse: (value, owner, name) => (typeof value === "bigint" ? value : wrongType(value, `${owner}.${name}`, "long")),
};

/** Evaluates a command's `let` before the command runs, where that can pause. */
export function withVariables(inner: Command, template?: Doc): Command {
  if (!Object.hasOwn(inner.arguments, "let") || template?.has("let") === false) return inner;
  return {
    ...inner,
    run(call, args) {
      const given = call.request.text.get("let");
      if (!isDoc(given)) return inner.run(call, args);
      const variables = variablesOf(call, undefined);
      const steps = evaluated(() => {
        call.variables = evaluateVariables(given, { variables });
      });
      return andThen(
        runSliced(steps, () => call.operation.checkInterrupt()),
        () => inner.run(call, args),
      );
    },
  };
}

/** The system's variables, and those of a command's `let`. */
export function variablesOf(call: Call, given: Doc | undefined): Doc {
  const { cluster, operation } = call;
  const shared = cluster.systemVariables(operation);
  const variables = call.scripts ? new Map(shared).set(SESSION_VARIABLE, call.scripts) : shared;
  if (!given) return variables;
  return (
    call.variables ??
    withinDeadline(
      () => operation.checkInterrupt(),
      () => evaluateVariables(given, { variables }),
    )
  );
}

function replyWithCursor(
  { cluster, operation }: Call,
  ns: string,
  opening: MaybePromise<RowSource>,
  options: OpenCursorOptions,
): MaybePromise<Reply> {
  const opened = andThen(opening, (source) => cluster.cursors.open(operation, ns, source, options));
  return andThen(opened, (cursor) => ({ body: new Map(), cursor }));
}

/** A cursor over documents that are all at hand. */
export function replyWithList(call: Call, ns: string, documents: Doc[], batchSize = ANY_SIZE): MaybePromise<Reply> {
  return replyWithCursor(call, ns, new ListSource(new DecodedRows(documents).encoded()), { batchSize });
}

const toggle = notNull(boolean);
const specification = notNull(nonEmpty);

const FIND_ARGUMENTS = {
  filter: notNull(object),
  projection: specification,
  sort: specification,
  hint,
  collation: specification,
  let: object,
  skip: count,
  limit: count,
  batchSize: count,
  singleBatch: toggle,
  min: specification,
  max: specification,
  returnKey: toggle,
  showRecordId: toggle,
  allowDiskUse: toggle,
  noCursorTimeout: toggle,
  // Every shard is in this process, so a result is never partial.
  allowPartialResults: toggle,
  oplogReplay: toggle,
  tailable: toggle,
  awaitData: toggle,
};

function checkTailing({ tailable, awaitData, singleBatch }: Parsed<typeof FIND_ARGUMENTS>): void {
  if (awaitData && !tailable) fail("FailedToParse", "Cannot set 'awaitData' without also setting 'tailable'");
  if (tailable && singleBatch) fail("BadValue", "cannot use tailable option with the 'singleBatch' option");
}

function findOf(call: Call, args: Parsed<typeof FIND_ARGUMENTS>): Find {
  checkScoreUse(args.projection, args.filter ?? NO_FILTER);
  checkScoreUse(args.sort, args.filter ?? NO_FILTER);
  checkDistanceUse(args.projection, args.filter ?? NO_FILTER);
  checkDistanceUse(args.sort, args.filter ?? NO_FILTER);
  if (!args.sort && readsMetadata(args.projection, "sortKey")) {
    fail("BadValue", "cannot use sortKey $meta projection without a sort");
  }
  return {
    filter: args.filter ?? NO_FILTER,
    projection: args.projection,
    sort: args.sort,
    hint: args.hint,
    collation: args.collation,
    variables: variablesOf(call, args.let),
    skip: args.skip || undefined,
    limit: args.limit || undefined,
    min: args.min,
    max: args.max,
    returnKey: args.returnKey,
    showRecordId: args.showRecordId,
    allowDiskUse: args.allowDiskUse ?? true,
    batchSize: Math.min(args.batchSize ?? DEFAULT_BATCH_SIZE, ANY_SIZE),
  };
}

const countLimit: Argument<number | undefined> = {
  parse(value) {
    if (!isNumeric(value)) fail("BadValue", "limit value is not a valid number");
    return wholeNumber(value) ?? fail("FailedToParse", `limit must be an integer, not ${formatValue(value)}`);
  },
};

const COUNT_ARGUMENTS = { query: object, skip: count, limit: countLimit, hint, collation: nonEmpty, fields: anything };

function countOf(
  call: Call,
  { query = NO_FILTER, skip, limit = 0, hint, collation }: Parsed<typeof COUNT_ARGUMENTS>,
): Count {
  const most = Math.min(Math.abs(limit), Number.MAX_SAFE_INTEGER) || undefined;
  return { filter: query, skip, limit: most, hint, collation, variables: variablesOf(call, undefined) };
}

const DISTINCT_ARGUMENTS = { key: required(text), query: object, hint, collation: nonEmpty };

function distinctOf(
  call: Call,
  { key, query = NO_FILTER, hint, collation }: Parsed<typeof DISTINCT_ARGUMENTS>,
): Distinct {
  if (key.includes("\0")) fail(31032, "Key field cannot contain an embedded null byte");
  return { path: key, filter: query, hint, collation, variables: variablesOf(call, undefined) };
}

const stageList = required(notNull(objects));
const stages: Argument<Pipeline> = {
  ...stageList,
  parse: (value, owner, name) => parsePipeline(stageList.parse(value, owner, name)),
};

const AGGREGATE_ARGUMENTS = {
  pipeline: stages,
  cursor: notNull(cursorOptions),
  explain: flag,
  allowDiskUse: toggle,
  bypassDocumentValidation: flag,
  collation: nonEmpty,
  hint,
  let: object,
};

function aggregationOf(call: Call, args: Parsed<typeof AGGREGATE_ARGUMENTS>): Aggregation {
  const { pipeline, hint, collation, allowDiskUse = true } = args;
  if (isNumeric(call.value) && toNumber(call.value) !== 1) {
    fail("BadValue", "The 'aggregate' field must specify a collection name or 1");
  }
  checkAggregationTarget(call.ns, pipeline);
  checkPipelineMetadata(pipeline);
  if (call.operation.command.get("apiStrict") === true) checkStableStages(pipeline);
  const batchSize = Math.min(args.cursor?.batchSize ?? DEFAULT_BATCH_SIZE, ANY_SIZE);
  return { pipeline, hint, collation, allowDiskUse, variables: variablesOf(call, args.let), batchSize };
}

export const readCommands: Commands = {
  find: command({
    arguments: FIND_ARGUMENTS,
    privilege: { action: "find", resource: "collection" },
    run(call, args) {
      const query = findOf(call, args);
      const options = { batchSize: query.batchSize, singleBatch: args.singleBatch, noTimeout: args.noCursorTimeout };
      call.operation.endsWithClient = true;
      const { cluster, router, operation, ns } = call;
      const { tailable, awaitData = false } = args;
      checkTailing(args);
      const source = tailable ? tail(router, operation, ns, query, awaitData) : find(cluster, operation, ns, query);
      return replyWithCursor(call, ns, source, options);
    },
    explain: (call, args, verbosity) =>
      explainQuery(call.router, call.operation, call.ns, { kind: "find", query: findOf(call, args) }, verbosity),
  }),

  count: command({
    arguments: COUNT_ARGUMENTS,
    privilege: { action: "find", resource: "collection" },
    run(call, args) {
      call.operation.endsWithClient = true;
      const counted = countDocuments(call.cluster, call.operation, call.ns, countOf(call, args));
      return andThen(counted, (n) => reply({ n: integer(n) }));
    },
    explain: (call, args, verbosity) =>
      explainQuery(call.router, call.operation, call.ns, { kind: "count", query: countOf(call, args) }, verbosity),
  }),

  distinct: command({
    arguments: DISTINCT_ARGUMENTS,
    privilege: { action: "find", resource: "collection" },
    run(call, args) {
      call.operation.endsWithClient = true;
      const found = distinct(call.cluster, call.operation, call.ns, distinctOf(call, args));
      return andThen(found, (values) => ({ body: new Map<string, Value>().set("values", values) }));
    },
    explain(call, args, verbosity) {
      const query = { ...distinctOf(call, args), batchSize: ANY_SIZE };
      return explainQuery(call.router, call.operation, call.ns, { kind: "find", query }, verbosity);
    },
  }),

  aggregate: command({
    arguments: AGGREGATE_ARGUMENTS,
    privilege: { action: "find", resource: "collectionOrDatabase" },
    writesIf: ({ pipeline }) => writesOutput(pipeline),
    run(call, args) {
      const { cluster, router, operation, ns, db } = call;
      const aggregation = aggregationOf(call, args);
      const watches = isChangeStream(args.pipeline);
      if (args.explain && watches) return { body: explainWatch(call, aggregation) };
      if (args.explain) {
        return andThen(explainAggregation(router, operation, ns, aggregation, "queryPlanner"), (body) => ({ body }));
      }
      if (!args.cursor)
        fail("FailedToParse", "The 'cursor' option is required, except for aggregate with the explain argument");
      const writes = writesOutput(args.pipeline);
      operation.endsWithClient = !writes;
      // A pipeline that writes has no results, and runs to its end even when none are asked for.
      const batchSize = writes ? ANY_SIZE : aggregation.batchSize;
      return replyWithCursor(
        call,
        ns === db ? `${db}.$cmd.aggregate` : ns,
        watches ? watch(call, aggregation) : aggregate(cluster, operation, ns, aggregation),
        { batchSize },
      );
    },
    explain: (call, args, verbosity) =>
      isChangeStream(args.pipeline)
        ? explainWatch(call, aggregationOf(call, args))
        : explainAggregation(call.router, call.operation, call.ns, aggregationOf(call, args), verbosity),
  }),

  getMore: command({
    arguments: { getMore: required(cursorId), collection: required(text), batchSize: count, maxTimeMS: count },
    privilege: { action: "login", resource: "database" },
    run({ cluster, operation, db }, { getMore: id, collection, batchSize, maxTimeMS = DEFAULT_AWAIT_MS }) {
      operation.endsWithClient = true;
      const more = cluster.cursors.getMore(
        operation,
        id,
        `${db}.${collection}`,
        Math.min(batchSize || ANY_SIZE, ANY_SIZE),
        maxTimeMS,
      );
      return andThen(more, (cursor) => ({ body: new Map(), cursor }));
    },
  }),

  killCursors: command({
    arguments: { cursors: required(arrayOf(cursorId)) },
    privilege: { action: "killCursors", resource: "collection" },
    run({ cluster }, { cursors }) {
      const cursorsKilled = cursors.filter((id) => cluster.cursors.kill(id));
      const killed = new Set(cursorsKilled);
      const cursorsNotFound = cursors.filter((id) => !killed.has(id));
      return reply({ cursorsKilled, cursorsNotFound, cursorsAlive: [], cursorsUnknown: [] });
    },
  }),
};
