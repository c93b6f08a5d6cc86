// `$lookup`. Whatever its form, the other collection is read once, or once for a batch. What depends on the single
// document then runs here, on the candidates.

import { fail } from "../../../base/errors.ts";
import type { MaybePromise } from "../../../base/pace.ts";
import { type Doc, firstName, type Value } from "../../../base/values.ts";
import { editable } from "../../annotations.ts";
import type { QueryContext } from "../../context.ts";
import type { Dependencies } from "../../expression/analysis.ts";
import { dependenciesOf, noDependencies } from "../../expression/analysis.ts";
import { compileExpression } from "../../expression/compile.ts";
import { checkVariableName, parseFieldPath } from "../../expression/names.ts";
import { parseExpression } from "../../expression/parse.ts";
import type { Expression } from "../../expression/tree.ts";
import { callOf } from "../../expression/tree.ts";
import { conditionDependencies } from "../../filter/analysis.ts";
import { valuesAtPath } from "../../paths.ts";
import type { RowSource } from "../../rows/rows.ts";
import { evaluated, mapSliced, runSliced, shouldPause } from "../../slicing.ts";
import { heapSize, MAX_VALUE_BYTES } from "../../spill/budget.ts";
import { DocumentStore } from "../../spill/document-store.ts";
import type { PipelineCompiler, PipelineParser, Runner, StageDefinition } from "../definition.ts";
import { isWholeField } from "../definition.ts";
import { type CollectionSummary, overriding, type PipelineEnvironment } from "../environment.ts";
import { setNested } from "../fields.ts";
import { evaluatedField, Join, type JoinField, queriedField } from "../join.ts";
import type { CollectionName } from "../options.ts";
import { fullNamespace, Options, parseCollectionName, requireDoc, requireStages } from "../options.ts";
import {
  BATCH_DOCUMENTS,
  type Batches,
  batchesOf,
  type Documents,
  generate,
  inBatches,
  pausing,
  sourceOf,
} from "../source.ts";
import type { Bindings, Lookup, Pipeline, Stage, StageNode, StageOf } from "../stage.ts";
import { parseMatch } from "./filtering.ts";
import { unwound } from "./unwind.ts";

const MAX_FILTERED_DOCUMENTS = 1000;
const UNMEASURED_DOCUMENTS = 8;
const NO_COLLECTION: CollectionSummary = { count: 0, dataBytes: 0, indexes: [] };

/** Returns the context with the variables' values for a document or, without one, with stand-ins to validate by. */
export type Binder = (document?: Doc) => QueryContext;

interface Equality {
  readonly field: JoinField;
  valuesOf(document: Doc): Value[];
}

interface CompiledLookup {
  readonly stage: Lookup;
  readonly equality: Equality | undefined;
  readonly bind: Binder;
  /** Runs `rest`, where that reads none of the lookup's variables. */
  readonly runFixedRest: Runner;
  readonly context: QueryContext;
  readonly compileInner: PipelineCompiler;
}

export function parseBindings(spec: Doc | undefined): Bindings {
  for (const name of spec?.keys() ?? []) checkVariableName(name);
  return new Map(Array.from(spec ?? [], ([name, value]) => [name, parseExpression(value)]));
}

export function bindingDependencies({ bindings }: StageOf<"lookup" | "merge">, into: Dependencies): void {
  for (const expression of bindings.values()) dependenciesOf(expression, into);
}

export function compileBindings(bindings: Bindings, context: QueryContext): Binder {
  if (bindings.size === 0) return () => context;
  const evaluators = Array.from(bindings, ([name, value]) => [name, compileExpression(value, context)] as const);
  return (document) => {
    const variables = new Map(context.variables);
    for (const [name, evaluate] of evaluators) variables.set(name, document ? (evaluate(document) as Value) : null);
    return { ...context, variables };
  };
}

function parseFields(options: Options): Lookup["on"] {
  const [local, foreign] = [options.string("localField"), options.string("foreignField")];
  if (local === undefined && foreign === undefined && options.get("pipeline")) return undefined;
  if (local === undefined || foreign === undefined) {
    fail("FailedToParse", "$lookup requires either 'pipeline' or both 'localField' and 'foreignField'");
  }
  if (local === "" || foreign === "") fail("FailedToParse", "$lookup's fields must not be empty strings");
  return { local: parseFieldPath(local), foreign: parseFieldPath(foreign).join(".") };
}

function parseFrom(options: Options): CollectionName {
  const from = parseCollectionName(options.get("from") ?? options.missing("from", "FailedToParse"), "$lookup");
  if (from.db === undefined || from.db === "config" || from.db === "local") return from;
  return fail("FailedToParse", `$lookup cannot read a collection of another database: ${from.db}.${from.collection}`);
}

/** The optimizer then finds the part of the sub-pipeline that can be shared. */
function parseLookup(operand: Value, parseInner: PipelineParser): StageNode {
  const spec = requireDoc(operand, "The $lookup specification");
  if (!spec.has("from") && !spec.has("pipeline")) fail("FailedToParse", "$lookup requires 'from' or 'pipeline'");
  const options = new Options("$lookup", spec, ["from", "as", "localField", "foreignField", "let", "pipeline"]);
  const as = parseFieldPath(options.string("as") ?? options.missing("as"));
  const bindings = parseBindings(options.document("let"));
  const specs = requireStages(options.array("pipeline", "TypeMismatch") ?? [], "$lookup's pipeline");
  if (options.get("let") && !options.get("pipeline")) fail("FailedToParse", "$lookup with 'let' requires a 'pipeline'");
  const rest = parseInner(specs);
  const on = parseFields(options);
  const collection = rest[0]?.kind === "documents" ? undefined : parseFrom(options);
  return { kind: "lookup", collection, as, bindings, shared: [], on, rest, varies: "rest" };
}

/** Returns the operands of every `$eq` that an expression requires. */
function requiredEqualities(expression: Expression): (readonly Expression[])[] {
  if (expression.kind !== "call") return [];
  if (expression.operator === "$and") return expression.args.flatMap(requiredEqualities);
  return expression.operator === "$eq" ? [expression.args, expression.args.toReversed()] : [];
}

/** Finds `$expr: { $eq: ["$field", "$$variable"] }` in a `$match`. */
export function variableEqualityOf(stage: Stage | undefined, bindings: Bindings): Lookup["on"] {
  for (const { condition } of stage?.kind === "match" ? stage.clauses : []) {
    for (const [field, other] of condition.kind === "expr" ? requiredEqualities(condition.expression) : []) {
      // A number in a path is a position to a filter, but a name to an expression.
      if (field.kind !== "path" || field.path === "" || /\.\d+(\.|$)/.test(field.path)) continue;
      if (other.kind === "variable" && bindings.has(other.name)) return { foreign: field.path, variable: other };
    }
  }
  return undefined;
}

function compileEquality({ on, bindings }: Lookup, context: QueryContext): Equality | undefined {
  if (!on) return undefined;
  if ("local" in on) {
    const valuesOf = (document: Doc): Value[] => {
      const values = valuesAtPath(document, on.local);
      return values.length > 0 ? values : [null];
    };
    return { field: queriedField(on.foreign, context), valuesOf };
  }
  const { name } = on.variable;
  const withBinding = { ...callOf("$let", [bindings.get(name) as Expression, on.variable]), variables: [name] };
  const evaluate = compileExpression(withBinding, context);
  return { field: evaluatedField(on.foreign, context), valuesOf: (document) => [evaluate(document) as Value] };
}

/** An input document, with its values of the local field. */
interface Probe {
  readonly document: Doc;
  readonly values: Value[];
}

/** One run of a `$lookup`. */
class Matcher {
  private readonly ns: string;
  private readonly join: Join | undefined;
  private cache: DocumentStore | undefined;
  /** Whether the collection runs the whole sub-pipeline for each document. */
  private isUnshared: boolean;

  constructor(
    private readonly lookup: CompiledLookup,
    private readonly environment: PipelineEnvironment,
  ) {
    const { stage, equality, context } = lookup;
    this.isUnshared = stage.varies === "all";
    this.ns = stage.collection ? fullNamespace(stage.collection, environment.db) : "";
    if (!equality || this.isUnshared) return;
    const reader = stage.collection
      ? environment
      : overriding(environment, {
          aggregate: (_, stages) => this.read(stages, context),
          summarize: () => NO_COLLECTION,
        });
    this.join = new Join({ ns: this.ns, stages: stage.shared, context }, equality.field, reader);
  }

  /** Returns what each document of the batch joins by. */
  async *prepare(batch: Doc[]): AsyncGenerator<Doc[], Probe[]> {
    const { equality } = this.lookup;
    const probes = yield* pausing(
      mapSliced(batch, (document) => ({ document, values: equality?.valuesOf(document) ?? [] })),
    );
    await (this.join ? this.join.prepare(probes.map(({ values }) => values)) : this.fillCache());
    return probes;
  }

  private async fillCache(): Promise<void> {
    if (this.cache || this.isUnshared) return;
    this.isUnshared = await this.mayUseIndex();
    if (this.isUnshared) return;
    this.cache = new DocumentStore(this.environment);
    for await (const found of batchesOf(this.read(this.lookup.stage.shared, this.lookup.context))) {
      for (const document of found) this.cache.add(document);
    }
  }

  /** The documents to join, if no stage has to run on them. */
  direct({ values }: Probe): Documents | undefined {
    return this.lookup.stage.rest.length === 0 && !this.isUnshared ? this.candidates(values) : undefined;
  }

  async *piped({ document, values }: Probe): Batches {
    const binding = evaluated(() => this.lookup.bind(document));
    yield* this.runRest(values, await runSliced(binding, () => this.environment.checkInterrupt()));
  }

  private runRest(values: Value[], context: QueryContext): Batches {
    const { stage, equality, runFixedRest, compileInner } = this.lookup;
    const { shared, rest } = stage;
    if (!this.isUnshared) {
      const run = stage.varies === "nothing" ? runFixedRest : compileInner(rest, context);
      return batchesOf(run(generate(inBatches(this.candidates(values))), this.environment));
    }
    const picking = equality && shared.length > 0 ? [parseMatch(equality.field.filterFor(values))] : [];
    return batchesOf(this.read([...shared, ...picking, ...rest], context));
  }

  close(): void {
    this.join?.close();
    this.cache?.close();
  }

  /** Whether a query for each document, such as one for a range, is likely to beat filtering a cache of them all. */
  private async mayUseIndex(): Promise<boolean> {
    const { collection, shared, rest } = this.lookup.stage;
    if (!collection || rest[0]?.kind !== "match" || !shared.every(({ kind }) => kind === "match")) return false;
    const read = noDependencies();
    for (const { condition } of rest[0].clauses) if (condition.kind === "expr") conditionDependencies(condition, read);
    const { count, indexes } = await this.environment.summarize(this.ns);
    const isRead = (index: Doc): boolean => read.paths.has(firstName(index.get("key") as Doc) as string);
    return count > MAX_FILTERED_DOCUMENTS && indexes.some(isRead);
  }

  private candidates(values: Value[]): Documents {
    return this.cache ?? this.join?.matches(values) ?? [];
  }

  private read(pipeline: Pipeline, context: QueryContext): MaybePromise<RowSource> {
    if (this.lookup.stage.collection) return this.environment.aggregate(this.ns, pipeline, context.variables);
    return this.lookup.compileInner(pipeline, context)(sourceOf([]), this.environment);
  }
}

/** Gathers what joins one document. */
class JoinedList {
  readonly documents: Doc[] = [];
  private bytes = 0;

  add(document: Doc): void {
    // Short lists are the rule, and need no measuring.
    if (this.documents.push(document) > UNMEASURED_DOCUMENTS) this.bytes += heapSize(document);
    if (this.bytes > MAX_VALUE_BYTES) fail(4568, "The documents that $lookup joins to one document are too large");
  }
}

async function* joinAsArrays(input: RowSource, lookup: CompiledLookup, environment: PipelineEnvironment): Batches {
  const matcher = new Matcher(lookup, environment);
  try {
    for await (const batch of batchesOf(input)) {
      const probes = yield* matcher.prepare(batch);
      let output: Doc[] = [];
      let joinedCount = 0;
      for (const probe of probes) {
        const list = new JoinedList();
        const direct = matcher.direct(probe);
        for (const match of direct ?? []) {
          if (match) list.add(match);
          if (!match || shouldPause()) yield output.splice(0);
        }
        if (!direct) for await (const found of matcher.piped(probe)) for (const match of found) list.add(match);
        output.push(setNested(editable(probe.document), lookup.stage.as, list.documents));
        joinedCount += list.documents.length;
        if (joinedCount < BATCH_DOCUMENTS && !shouldPause()) continue;
        yield output;
        output = [];
        joinedCount = 0;
      }
      yield output;
    }
  } finally {
    matcher.close();
  }
}

/** `$lookup` and `$unwind` in one, which never builds the array. */
async function* joinUnwound(
  input: RowSource,
  lookup: CompiledLookup,
  unwinding: StageOf<"unwind">,
  environment: PipelineEnvironment,
): Batches {
  const matcher = new Matcher(lookup, environment);
  try {
    for await (const batch of batchesOf(input)) {
      const probes = yield* matcher.prepare(batch);
      const output: Doc[] = [];
      for (const probe of probes) {
        const { document } = probe;
        let index = 0;
        const direct = matcher.direct(probe);
        for (const match of direct ?? []) {
          if (match) output.push(unwound(unwinding, document, match, index++));
          if (!match || output.length >= BATCH_DOCUMENTS || shouldPause()) yield output.splice(0);
        }
        if (!direct) {
          for await (const found of matcher.piped(probe)) {
            for (const match of found) output.push(unwound(unwinding, document, match, index++));
            if (output.length >= BATCH_DOCUMENTS) yield output.splice(0);
          }
        }
        if (index === 0 && unwinding.preservesEmpty) output.push(unwound(unwinding, document));
      }
      yield output;
    }
  } finally {
    matcher.close();
  }
}

export const LOOKUP: StageDefinition<StageOf<"lookup">> = {
  parsers: { $lookup: parseLookup },
  reachesOut: true,
  reads(stage, into) {
    bindingDependencies(stage, into);
    if (stage.on && "local" in stage.on) into.paths.add(stage.on.local[0]);
  },
  passes: ({ as }, field) => !isWholeField(as, field),
  keeps: ({ as, unwind }, field) => field !== as[0] && field !== unwind?.indexPath?.[0],
  isOneToOne: ({ unwind }) => !unwind,
  describe: ({ spec, unwind }) => (unwind ? [spec, unwind.spec] : [spec]),
  compile(stage, context, compileInner) {
    const bind = compileBindings(stage.bindings, context);
    const standIns = bind();
    compileInner(stage.shared, standIns);
    const runFixedRest = compileInner(stage.rest, standIns);
    const lookup = { stage, equality: compileEquality(stage, context), bind, runFixedRest, context, compileInner };
    const { unwind } = stage;
    return (input, environment) =>
      generate(
        unwind ? joinUnwound(input, lookup, unwind, environment) : joinAsArrays(input, lookup, environment),
        input,
      );
  },
};
