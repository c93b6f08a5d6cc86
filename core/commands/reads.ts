// The commands that read documents, and those of their cursors.

import { fail } from "../base/errors.ts";
import { formatValue } from "../base/format.ts";
import { andThen, type MaybePromise } from "../base/pace.ts";
import type { CursorReply, Reply, ReplyBody } from "../base/request.ts";
import { type Doc, integer, isDoc, isNumeric, Parameter, toNumber, type Value } from "../base/values.ts";
import { type Aggregation, aggregate, checkAggregationTarget } from "../cluster/router/aggregation.ts";
import { DEFAULT_BATCH_SIZE, type OpenCursorOptions } from "../cluster/router/cursors.ts";
import { explainAggregation, explainQuery } from "../cluster/router/explain.ts";
import { PreparedPipeline } from "../cluster/router/prepared-pipeline.ts";
import { count as countDocuments, type Distinct, distinct, type Find, find, tail } from "../cluster/router/reads.ts";
import { ANY_SIZE } from "../cluster/router/shard-cursor.ts";
import { evaluateVariables } from "../query/expression/compile.ts";
import { checkMetadataUse, conditionDependencies } from "../query/filter/analysis.ts";
import { SESSION_VARIABLE } from "../query/javascript/session.ts";
import { checkPipelineMetadata, writesOutput } from "../query/pipeline/analysis.ts";
import { wholeNumber } from "../query/pipeline/options.ts";
import { parsePipeline } from "../query/pipeline/parse.ts";
import type { Pipeline } from "../query/pipeline/stage.ts";
import { COUNTING, needsOfDistinct } from "../query/plan/needs.ts";
import { bind, FILTER, fieldRules, PIPELINE, SKIP } from "../query/prepared/parameters.ts";
import { projectionDependencies } from "../query/projection/parse.ts";
import { type LogicalQuery, parseQuery, type Selection } from "../query/query.ts";
import { ListSource } from "../query/rows/operators.ts";
import { DecodedRows, type RowSource } from "../query/rows/rows.ts";
import { evaluated, runSliced, withinDeadline } from "../query/slicing.ts";
import { sortDependencies } from "../query/sort.ts";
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
import { type Call, type Command, type Commands, command, reply, statementCommand } from "./command.ts";
import { checkStableStages } from "./stable-api.ts";

/** Shared by all requests that have no filter. */
export const NO_FILTER: Doc = new Map();

const NO_FIELDS: ReplyBody = new Map();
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
  call: Call,
  ns: string,
  source: MaybePromise<RowSource>,
  options: OpenCursorOptions,
): MaybePromise<Reply> {
  if (source instanceof Promise) return source.then((opened) => replyWithCursor(call, ns, opened, options));
  return andThen(call.cluster.cursors.open(call.operation, ns, source, options), cursorReply);
}

function cursorReply(cursor: CursorReply): Reply {
  return { body: NO_FIELDS, cursor };
}

/** A cursor over documents that are all at hand. */
export function replyWithList(call: Call, ns: string, documents: Doc[], batchSize = ANY_SIZE): MaybePromise<Reply> {
  return replyWithCursor(call, ns, new ListSource(new DecodedRows(documents).encoded()), { batchSize });
}

const toggle = notNull(boolean);
const specification = notNull(nonEmpty);

const skipCount: Argument<number | Parameter | undefined> = {
  ...count,
  parse: (value, owner, name) => (value instanceof Parameter ? value : count.parse(value, owner, name)),
};

const FIND_ARGUMENTS = {
  filter: notNull(object),
  projection: specification,
  sort: specification,
  hint,
  collation: specification,
  let: object,
  skip: skipCount,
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

interface FindStatement {
  readonly query: LogicalQuery;
  readonly args: Parsed<typeof FIND_ARGUMENTS>;
  readonly cursor: OpenCursorOptions;
}

function parseFind(args: Parsed<typeof FIND_ARGUMENTS>, id: number | undefined): FindStatement {
  const { filter = NO_FILTER, skip, limit, batchSize = DEFAULT_BATCH_SIZE, singleBatch, noCursorTimeout } = args;
  checkTailing(args);
  const fixedSkip = skip instanceof Parameter ? undefined : skip;
  const query = parseQuery({ ...args, filter, skip: fixedSkip || undefined, limit: limit || undefined }, id);
  checkFindMetadata(query);
  return { query, args, cursor: { batchSize: Math.min(batchSize, ANY_SIZE), singleBatch, noTimeout: noCursorTimeout } };
}

function checkFindMetadata({ filter, sort, projection, text }: LogicalQuery): void {
  if (!sort && !projection) return;
  const dependencies = sortDependencies(sort ?? []);
  if (projection) projectionDependencies(projection, dependencies);
  if (dependencies.metadata.size > 0) checkMetadataUse(conditionDependencies(filter, dependencies));
  if (!text.sort && dependencies.metadata.has("sortKey")) {
    fail("BadValue", "cannot use sortKey $meta projection without a sort");
  }
}

function findOf(call: Call, { query: whole, args, cursor }: FindStatement): Find {
  const { parameters } = call.request;
  const query = args.skip instanceof Parameter ? { ...whole, skip: parameters[args.skip.index] as number } : whole;
  const variables = variablesOf(call, args.let);
  return { query, parameters, variables, allowDiskUse: args.allowDiskUse, batchSize: cursor.batchSize };
}

const countLimit: Argument<number | undefined> = {
  parse(value) {
    if (!isNumeric(value)) fail("BadValue", "limit value is not a valid number");
    return wholeNumber(value) ?? fail("FailedToParse", `limit must be an integer, not ${formatValue(value)}`);
  },
};

const COUNT_ARGUMENTS = { query: object, skip: count, limit: countLimit, hint, collation: nonEmpty, fields: anything };

function parseCount(args: Parsed<typeof COUNT_ARGUMENTS>, id: number | undefined): LogicalQuery {
  const { query: filter = NO_FILTER, skip, limit = 0, hint, collation } = args;
  const most = Math.min(Math.abs(limit), Number.MAX_SAFE_INTEGER) || undefined;
  return parseQuery({ filter, skip, limit: most, hint, collation, needs: COUNTING }, id);
}

function selectionOf(call: Call, query: LogicalQuery): Selection {
  return { query, parameters: call.request.parameters, variables: variablesOf(call, undefined) };
}

const DISTINCT_ARGUMENTS = { key: required(text), query: object, hint, collation: nonEmpty };

function parseDistinct(args: Parsed<typeof DISTINCT_ARGUMENTS>, id: number | undefined): Distinct {
  const { key, query: filter = NO_FILTER, hint, collation } = args;
  if (key.includes("\0")) fail(31032, "Key field cannot contain an embedded null byte");
  return { path: key, query: parseQuery({ filter, hint, collation, needs: needsOfDistinct(key) }, id) };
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

interface AggregateStatement {
  readonly args: Parsed<typeof AGGREGATE_ARGUMENTS>;
  readonly prepared: PreparedPipeline | undefined;
  readonly writes: boolean;
  readonly watches: boolean;
}

function parseAggregate(args: Parsed<typeof AGGREGATE_ARGUMENTS>, id: number | undefined): AggregateStatement {
  const { pipeline } = args;
  const watches = isChangeStream(pipeline);
  checkPipelineMetadata(pipeline);
  const prepared = id === undefined || watches || args.explain ? undefined : new PreparedPipeline(pipeline, id);
  return { args, prepared, writes: writesOutput(pipeline), watches };
}

function aggregationOf(call: Call, { args, prepared }: AggregateStatement): Aggregation {
  const { hint, collation, allowDiskUse = true } = args;
  if (isNumeric(call.value) && toNumber(call.value) !== 1) {
    fail("BadValue", "The 'aggregate' field must specify a collection name or 1");
  }
  checkAggregationTarget(call.ns, args.pipeline);
  if (call.request.genericFields.get("apiStrict") === true) checkStableStages(args.pipeline);
  const parameters = prepared && call.request.parameters;
  const pipeline = prepared ? args.pipeline : bind(args.pipeline, call.request.parameters);
  const batchSize = Math.min(args.cursor?.batchSize ?? DEFAULT_BATCH_SIZE, ANY_SIZE);
  const variables = variablesOf(call, args.let);
  return { pipeline, prepared, parameters, hint, collation, allowDiskUse, variables, batchSize };
}

export const readCommands: Commands = {
  find: statementCommand({
    arguments: FIND_ARGUMENTS,
    privilege: { action: "find", resource: "collection" },
    parameters: fieldRules({ filter: FILTER, skip: SKIP }),
    parse: parseFind,
    run(call, statement) {
      const { cluster, router, operation, ns } = call;
      const { tailable, awaitData = false } = statement.args;
      const request = findOf(call, statement);
      operation.endsWithClient = true;
      const rows = tailable ? tail(router, operation, ns, request, awaitData) : find(cluster, operation, ns, request);
      return replyWithCursor(call, ns, rows, statement.cursor);
    },
    explain: (call, statement, verbosity) =>
      explainQuery(call.router, call.operation, call.ns, { kind: "find", request: findOf(call, statement) }, verbosity),
  }),

  count: statementCommand({
    arguments: COUNT_ARGUMENTS,
    privilege: { action: "find", resource: "collection" },
    parameters: fieldRules({ query: FILTER }),
    parse: parseCount,
    run(call, query) {
      call.operation.endsWithClient = true;
      const counted = countDocuments(call.cluster, call.operation, call.ns, selectionOf(call, query));
      return andThen(counted, (n) => reply({ n: integer(n) }));
    },
    explain: (call, query, verbosity) =>
      explainQuery(
        call.router,
        call.operation,
        call.ns,
        { kind: "count", request: selectionOf(call, query) },
        verbosity,
      ),
  }),

  distinct: statementCommand({
    arguments: DISTINCT_ARGUMENTS,
    privilege: { action: "find", resource: "collection" },
    parameters: fieldRules({ query: FILTER }),
    parse: parseDistinct,
    run(call, statement) {
      const request = { path: statement.path, ...selectionOf(call, statement.query) };
      call.operation.endsWithClient = true;
      const found = distinct(call.cluster, call.operation, call.ns, request);
      return andThen(found, (values) => ({ body: new Map<string, Value>().set("values", values) }));
    },
    explain(call, { query }, verbosity) {
      const request = { ...selectionOf(call, query), batchSize: ANY_SIZE };
      return explainQuery(call.router, call.operation, call.ns, { kind: "find", request }, verbosity);
    },
  }),

  aggregate: statementCommand({
    arguments: AGGREGATE_ARGUMENTS,
    privilege: { action: "find", resource: "collectionOrDatabase" },
    writesIf: ({ pipeline }) => writesOutput(pipeline),
    parameters: fieldRules({ pipeline: PIPELINE }),
    parse: parseAggregate,
    run(call, statement) {
      const { cluster, router, operation, ns, db } = call;
      const { args, writes, watches } = statement;
      const aggregation = aggregationOf(call, statement);
      if (args.explain && watches) return { body: explainWatch(call, aggregation) };
      if (args.explain) {
        return andThen(explainAggregation(router, operation, ns, aggregation, "queryPlanner"), (body) => ({ body }));
      }
      if (!args.cursor)
        fail("FailedToParse", "The 'cursor' option is required, except for aggregate with the explain argument");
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
    explain: (call, statement, verbosity) =>
      statement.watches
        ? explainWatch(call, aggregationOf(call, statement))
        : explainAggregation(call.router, call.operation, call.ns, aggregationOf(call, statement), verbosity),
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
      return andThen(more, cursorReply);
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
