// `$out` and `$merge`, which write a pipeline's output to a collection.
import { valuesEqual } from "../../../base/compare.ts";
import { DatabaseError, fail, hasCode, unsupported } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, doc, isDoc, isNullish, isTruthy, ObjectId, typeName, type Value } from "../../../base/values.ts";
import { ValueIndex } from "../../accumulator/value-index.ts";
import type { QueryContext } from "../../context.ts";
import { getNested, parseFieldPath } from "../../paths.ts";
import { NO_ROWS, type RowSource, type Rows } from "../../rows/rows.ts";
import { evaluated, runSliced } from "../../slicing.ts";
import { type PipelineParser, type Runner, type StageDefinition, stageSpec } from "../definition.ts";
import type { CollectionSummary, MergeTarget, PipelineEnvironment } from "../environment.ts";
import { queriedField } from "../join/keys.ts";
import {
  type CollectionName,
  fullNamespace,
  Options,
  parseCollectionName,
  requireDoc,
  requireStages,
} from "../options.ts";
import { batchesOf, drain, pause } from "../source.ts";
import type { Merge, StageNode, StageOf } from "../stage.ts";
import { parseMatch } from "./filtering.ts";
import { type Binder, bindingDependencies, compileBindings, parseBindings } from "./lookup.ts";
import { projectStage } from "./reshaping.ts";

/** Returns the runner of a final stage, which writes its input somewhere and emits nothing. */
export function writing(write: (input: RowSource, environment: PipelineEnvironment) => Promise<void>): Runner {
  return (input, environment) => {
    const output = {
      isDone: false,
      async next(): Promise<Rows> {
        await write(input, environment);
        output.isDone = true;
        return NO_ROWS;
      },
      close: () => input.close(),
    };
    return output;
  };
}

/** Returns the namespace to write, unless it is one of the server's own. */
function writableNamespace(target: CollectionName, stage: string, environment: PipelineEnvironment): string {
  const ns = fullNamespace(target, environment.db);
  const db = target.db ?? environment.db;
  if (target.collection.startsWith("system.")) fail(17385, `Cannot ${stage} to the special collection ${ns}`);
  if (["admin", "config", "local"].includes(db) && (stage === "$out" || db !== environment.db)) {
    fail(31321, `Cannot ${stage} to the internal database ${db}`);
  }
  return ns;
}

function parseOut(operand: Value): StageNode {
  if (isDoc(operand)) {
    if (operand.has("timeseries")) unsupported("$out to a time series collection");
    if (isNullish(operand.get("db")) || isNullish(operand.get("coll")))
      fail(40414, "$out requires both 'db' and 'coll'");
  } else if (typeof operand !== "string") {
    fail(16990, `$out takes a string or an object, but found ${typeName(operand)}`);
  }
  return { kind: "out", collection: parseCollectionName(operand, "$out") };
}

export const OUT: StageDefinition<StageOf<"out">> = {
  parsers: { $out: parseOut },
  position: "last",
  reachesOut: true,
  compile: ({ collection }) =>
    writing(async (input, environment) => {
      const replacement = await environment.openReplacement(writableNamespace(collection, "$out", environment));
      try {
        for await (const batch of batchesOf(input)) await replacement.insert(batch);
        await replacement.commit();
      } catch (error) {
        await replacement.abort();
        throw error;
      }
    }),
};

const WHEN_MATCHED = ["replace", "keepExisting", "merge", "fail"] as const;
const WHEN_NOT_MATCHED = ["insert", "discard", "fail"] as const;

interface CompiledMerge extends Merge {
  readonly bind: Binder;
  readonly context: QueryContext;
}

function readMode<Mode extends string>(value: Value, modes: readonly Mode[], name: string): Mode {
  const code = typeof value === "string" ? "BadValue" : "TypeMismatch";
  return modes.find((mode) => mode === value) ?? fail(code, `$merge's '${name}' cannot be ${formatValue(value)}`);
}

function readOn(value: Value | undefined): string[] | undefined {
  if (value === undefined) return undefined;
  const paths = Array.isArray(value) ? value : [value];
  if (paths.length === 0 || !paths.every((path) => typeof path === "string")) {
    fail(51186, `$merge's 'on' must be a string or an array of strings, but is ${formatValue(value)}`);
  }
  if (new Set(paths).size < paths.length) fail(31465, `$merge's 'on' names a field twice: ${formatValue(value)}`);
  paths.forEach(parseFieldPath);
  return paths;
}

function parseMerge(operand: Value, parseInner: PipelineParser): StageNode {
  const spec = typeof operand === "string" ? new Map([["into", operand]]) : operand;
  const known = ["into", "on", "let", "whenMatched", "whenNotMatched"];
  const options = new Options("$merge", requireDoc(spec, "The $merge specification", "TypeMismatch"), known);
  const collection = parseCollectionName(options.required("into"), "$merge");
  const given = options.get("whenMatched") ?? "merge";
  const whenMatched = Array.isArray(given)
    ? parseInner(requireStages(given, "$merge's 'whenMatched'"))
    : readMode(given, WHEN_MATCHED, "whenMatched");
  const whenNotMatched = readMode(options.get("whenNotMatched") ?? "insert", WHEN_NOT_MATCHED, "whenNotMatched");
  if ((whenMatched === "keepExisting" || whenMatched === "fail") && whenNotMatched !== "insert") {
    fail(51181, `$merge cannot combine whenMatched: ${whenMatched} with whenNotMatched: ${whenNotMatched}`);
  }
  const letSpec = options.document("let");
  if (letSpec && !Array.isArray(whenMatched)) fail(51199, `$merge cannot use 'let' with whenMatched: ${whenMatched}`);
  if ((letSpec?.get("new") ?? "$$ROOT") !== "$$ROOT") fail(51273, "$merge's variable 'new' can only be $$ROOT");
  const bindings = parseBindings(new Map(letSpec).set("new", "$$ROOT"));
  return { kind: "merge", collection, on: readOn(options.get("on")), whenMatched, whenNotMatched, bindings };
}

/** Checks that the fields identify a document, and tells whether they may be null or missing. */
function checkUniqueness(
  on: readonly string[],
  { indexes, shardKey }: CollectionSummary,
  context: QueryContext,
): boolean {
  const identity = new Set(["_id", ...(shardKey?.keys() ?? [])]);
  const isExactly = (fields: Set<string> | Doc): boolean =>
    fields.size === on.length && on.every((path) => fields.has(path));
  if (isExactly(identity)) return true;
  const fitting = indexes.filter(
    (index) =>
      isTruthy(index.get("unique")) &&
      !index.has("partialFilterExpression") &&
      isExactly(index.get("key") as Doc) &&
      valuesEqual(index.get("collation"), context.collator?.spec),
  );
  if (fitting.length === 0)
    fail(shardKey ? 51190 : 51183, `$merge needs a unique index on its 'on' fields: ${on.join(", ")}`);
  return fitting.some((index) => !isTruthy(index.get("sparse")));
}

class MergeWriter {
  private readonly on: readonly string[];
  private readonly paths: string[][];
  private readonly allowsNull: boolean;
  private firstError: DatabaseError | undefined;

  constructor(
    private readonly merge: CompiledMerge,
    private readonly ns: string,
    private readonly target: MergeTarget,
    summary: CollectionSummary,
    private readonly environment: PipelineEnvironment,
  ) {
    this.on = merge.on ?? Array.from(new Set(["_id", ...(summary.shardKey?.keys() ?? [])]));
    this.paths = this.on.map(parseFieldPath);
    this.allowsNull = checkUniqueness(this.on, summary, merge.context);
  }

  /** As in MongoDB, a document that is refused fails the stage only after the rest of its batch is written. */
  async write(batch: Doc[]): Promise<void> {
    const documents = this.on.includes("_id") ? batch.map(withId) : batch;
    const keys = documents.map((document) => this.keyOf(document));
    if (this.merge.whenMatched === "fail") this.firstError = (await this.target.insert(documents, false)).error;
    else await this.upsert(documents, keys);
    if (this.firstError) throw this.firstError;
  }

  /** Runs of documents that the target lacks are inserted together; the others are updated one by one. */
  private async upsert(documents: Doc[], keys: Value[][]): Promise<void> {
    const { whenNotMatched } = this.merge;
    const present = whenNotMatched === "insert" ? await this.findPresent(keys) : undefined;
    const absent: Doc[] = [];
    for (const [i, document] of documents.entries()) {
      if (present?.addNew(keys[i])) {
        absent.push(document);
        continue;
      }
      await this.insert(absent.splice(0));
      if (await this.update(document)) continue;
      if (whenNotMatched === "insert") absent.push(document);
      if (whenNotMatched === "fail") {
        const message = `$merge found no document in ${this.ns} for ${formatValue(keys[i])}`;
        this.firstError ??= new DatabaseError("MergeStageNoMatchingDocument", message);
      }
    }
    await this.insert(absent);
  }

  private keyOf(document: Doc): Value[] {
    return this.paths.map((parts, i) => {
      const value = getNested(document, parts);
      if (parts.some((_, depth) => Array.isArray(getNested(document, parts.slice(0, depth + 1))))) {
        fail(51185, `$merge's 'on' field '${this.on[i]}' cannot be or lie in an array`);
      }
      if (isNullish(value) && !this.allowsNull) {
        fail(51132, `$merge's 'on' field '${this.on[i]}' cannot be missing or null, since its index is sparse`);
      }
      return value ?? null;
    });
  }

  private async findPresent(keys: Value[][]): Promise<ValueIndex> {
    const { context } = this.merge;
    const filters = this.on.map((path, i) => queriedField(path, context).filterFor(keys.map((key) => key[i])));
    const projection: Doc = new Map(this.paths.map(([field]) => [field, true]));
    const pipeline = [parseMatch(doc({ $and: filters })), projectStage(projection)];
    const present = new ValueIndex(context.collator);
    for (const found of await drain(this.environment.aggregate(this.ns, pipeline, context.variables))) {
      present.add(this.paths.map((parts) => getNested(found, parts) ?? null));
    }
    return present;
  }

  private async insert(documents: Doc[]): Promise<void> {
    for (let left = documents; left.length > 0; ) {
      const { inserted, error } = await this.target.insert(left, true);
      if (!error) return;
      // Another writer may have inserted it since the target was read.
      if (!hasCode(error, "DuplicateKey") || !(await this.update(left[inserted]))) this.firstError ??= error;
      left = left.slice(inserted + 1);
    }
  }

  /** Returns true if a document matched, even if it refused the change. */
  private async update(document: Doc): Promise<boolean> {
    await pause(this.environment);
    try {
      return await this.change(document);
    } catch (error) {
      if (!(error instanceof DatabaseError)) throw error;
      this.environment.checkInterrupt();
      this.firstError ??= error;
      return true;
    }
  }

  private async change(document: Doc): Promise<boolean> {
    const { whenMatched, bind, context } = this.merge;
    const filter: Doc = new Map(this.keyOf(document).map((value, i) => [this.on[i], doc({ $eq: value })]));
    if (typeof whenMatched !== "string") {
      const binding = evaluated(() => bind(document).variables);
      const bound = await runSliced(binding, () => this.environment.checkInterrupt());
      return this.target.update({ filter, update: whenMatched, variables: bound });
    }
    const update =
      whenMatched === "replace" ? document : stageSpec("$set", whenMatched === "merge" ? document : new Map());
    return this.target.update({ filter, update, variables: context.variables });
  }
}

function withId(document: Doc): Doc {
  return document.has("_id") ? document : new Map([["_id", new ObjectId()], ...document]);
}

export const MERGE: StageDefinition<StageOf<"merge">> = {
  parsers: { $merge: parseMerge },
  position: "last",
  reachesOut: true,
  reads: bindingDependencies,
  compile(stage, context, compileInner) {
    const merge = { ...stage, bind: compileBindings(stage.bindings, context), context };
    if (typeof stage.whenMatched !== "string") compileInner(stage.whenMatched, merge.bind());
    return writing(async (input, environment) => {
      const ns = writableNamespace(stage.collection, "$merge", environment);
      const target = await environment.openMergeTarget(ns);
      const writer = new MergeWriter(merge, ns, target, await environment.summarize(ns), environment);
      for await (const batch of batchesOf(input)) await writer.write(batch);
    });
  },
};
