// `mapReduce`, which runs as the pipeline that it is short for.

import { valuesEqual } from "../base/compare.ts";
import { encodedSize } from "../base/encode.ts";
import { fail } from "../base/errors.ts";
import type { Reply } from "../base/request.ts";
import {
  type Doc,
  doc,
  integer,
  isDoc,
  JavaScript,
  MAX_DOCUMENT_BYTES,
  shallowCopy,
  type Value,
} from "../base/values.ts";
import { type Aggregation, aggregateSource } from "../cluster/router/aggregation.ts";
import { explainAggregation } from "../cluster/router/explain.ts";
import { scriptSource } from "../query/javascript/operators.ts";
import { parsePipeline } from "../query/pipeline/parse.ts";
import { batchesOf } from "../query/pipeline/source.ts";
import { type Argument, flag, nonEmpty, number, object, type Parsed, required, struct, text } from "./arguments.ts";
import { type Call, type Commands, command, reply } from "./command.ts";
import { variablesOf } from "./reads.ts";
import { runScripted } from "./scripting.ts";

const MODES = ["replace", "merge", "reduce"] as const;

/** Without a mode, the results are in the reply. */
interface Output {
  readonly mode?: (typeof MODES)[number];
  readonly collection?: string;
  readonly db?: string;
  readonly sharded?: boolean;
}

const outputOptions = struct({ replace: text, merge: text, reduce: text, db: text, sharded: flag, nonAtomic: flag });

const output: Argument<Output> = {
  parse(value, owner, name) {
    if (typeof value === "string") return { mode: "replace", collection: value };
    if (!isDoc(value)) fail("BadValue", "'out' must be either a string or an object");
    if (value.has("inline")) {
      return valuesEqual(value, doc({ inline: 1 })) ? {} : fail("BadValue", "Inline output is written { inline: 1 }");
    }
    const [mode, other] = MODES.filter((each) => typeof value.get(each) === "string");
    if (!mode || other) fail("BadValue", "'out' requires one of 'inline', 'replace', 'merge' and 'reduce'");
    const options = outputOptions.parse(value, owner, name);
    if (options?.nonAtomic === false) fail("BadValue", "'nonAtomic' can only be true");
    if (options?.sharded === false) fail("BadValue", "'sharded' can only be true");
    return { mode, collection: options?.[mode], db: options?.db, sharded: options?.sharded };
  },
};

/** A script is read as code, so that one that starts with `$` is not taken for a field path. */
const script: Argument<JavaScript | undefined> = {
  parse: (value, _owner, name) =>
    value === null ? undefined : new JavaScript(scriptSource(value, `'${name}'`, "BadValue")),
};

const ARGUMENTS = {
  map: required(script),
  reduce: required(script),
  finalize: script,
  out: required(output),
  query: nonEmpty,
  sort: nonEmpty,
  limit: number,
  collation: nonEmpty,
  scope: object,
  bypassDocumentValidation: flag,
  // MongoDB ignores these two.
  jsMode: flag,
  verbose: flag,
};

type Arguments = Parsed<typeof ARGUMENTS>;

function called(body: JavaScript, value: Value): Doc {
  return doc({ $function: { body, args: ["$_id", value], lang: "js" } });
}

function outputStage(call: Call, { out, reduce, finalize }: Arguments): Doc | undefined {
  if (!out.mode) return undefined;
  const into = { db: out.db ?? call.db, coll: out.collection };
  if (out.sharded && (out.mode === "replace" || !call.router.route(call.operation, `${into.db}.${into.coll}`).table)) {
    fail("InvalidOptions", "For sharded output, shard the collection first, and use the mode 'merge' or 'reduce'");
  }
  if (out.mode === "replace") return doc({ $out: into });
  const reduced = called(reduce, ["$value", "$$new.value"]);
  const rereduce = [{ $project: { value: finalize ? called(finalize, reduced) : reduced } }];
  return doc({ $merge: { into, on: "_id", whenMatched: out.mode === "merge" ? "replace" : rereduce } });
}

function aggregationOf(call: Call, args: Arguments): Aggregation {
  const { map, reduce, finalize, query, sort, limit, collation } = args;
  if (call.router.route(call.operation, call.ns).view)
    fail("CommandNotSupportedOnView", "mapReduce cannot read a view");
  if (limit !== undefined && !(limit >= 1)) fail(15958, "The limit of mapReduce must be positive");
  const pipeline = [
    query && doc({ $match: query }),
    sort && doc({ $sort: sort }),
    limit === undefined ? undefined : doc({ $limit: integer(Math.min(Math.trunc(limit), Number.MAX_SAFE_INTEGER)) }),
    doc({ $project: { _id: false, emits: { $_internalJsEmit: { eval: map, this: "$$ROOT" } } } }),
    doc({ $unwind: "$emits" }),
    doc({ $group: { _id: "$emits.k", value: { $_internalJsReduce: { eval: reduce, data: "$emits" } } } }),
    finalize && doc({ $project: { value: called(finalize, "$value") } }),
    outputStage(call, args),
  ].filter((stage) => stage !== undefined);
  return {
    pipeline: parsePipeline(pipeline),
    collation,
    allowDiskUse: true,
    variables: variablesOf(call, undefined),
    batchSize: 0,
  };
}

async function mapReduce(call: Call, args: Arguments): Promise<Reply> {
  const { mode, collection, db } = args.out;
  call.operation.endsWithClient = !mode;
  const source = await aggregateSource(call.cluster, call.operation, call.ns, aggregationOf(call, args));
  const results: Doc[] = [];
  let bytes = 0;
  try {
    for await (const batch of batchesOf(source)) {
      for (const result of batch) bytes += encodedSize(result) + String(results.push(result)).length + 2;
      if (bytes > MAX_DOCUMENT_BYTES) fail("BSONObjectTooLarge", "The inline results of mapReduce exceed 16 MB");
    }
  } finally {
    await source.close();
  }
  return mode ? reply({ result: db === undefined ? collection : { db, collection } }) : reply({ results });
}

export const mapReduceCommands: Commands = {
  mapReduce: command({
    arguments: ARGUMENTS,
    privilege: { action: "find", resource: "collection" },
    writesIf: ({ out }) => out.mode !== undefined,
    run: (call, args) => runScripted(call, () => mapReduce(call, args), { scope: args.scope ?? new Map() }),
    explain: (call, args, verbosity) => {
      const explain = async (): Promise<Reply> => ({
        body: await explainAggregation(call.router, call.operation, call.ns, aggregationOf(call, args), verbosity),
      });
      return runScripted(call, explain, { scope: args.scope ?? new Map() }).then(({ body }) => shallowCopy(body));
    },
  }),
};
