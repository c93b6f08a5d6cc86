// `$lookup`. Whatever its form, the other collection is read once, or once for a batch. What depends on the single
// document then runs here, on the candidates.
import { fail } from "../../../base/errors.ts";
import { type Doc, firstName, type Value } from "../../../base/values.ts";
import { editable } from "../../annotations.ts";
import type { QueryContext } from "../../context.ts";
import { type Dependencies, dependenciesOf, noDependencies } from "../../expression/analysis.ts";
import { compileExpression } from "../../expression/compile.ts";
import { parseExpression } from "../../expression/parse.ts";
import { callOf, type Expression } from "../../expression/tree.ts";
import { conditionDependencies } from "../../filter/analysis.ts";
import { checkVariableName, parseFieldPath, setNested, valuesAtPath } from "../../paths.ts";
import type { RowSource } from "../../rows/rows.ts";
import { evaluated, mapSliced, runSliced, shouldPause } from "../../slicing.ts";
import { heapSize, MAX_VALUE_BYTES } from "../../spill/budget.ts";
import { DocumentStore } from "../../spill/document-store.ts";
import { type PipelineParser, type Runner, type StageDefinition, wholeField } from "../definition.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { evaluatedField, type Foreign, Join, type JoinField, openForeign, queriedField } from "../join.ts";
import {
  type CollectionName,
  fullNamespace,
  Options,
  parseCollectionName,
  requireDoc,
  requireStages,
} from "../options.ts";
import {
  BATCH_DOCUMENTS,
  type Batches,
  batchesOf,
  type DocumentStream,
  generate,
  inBatches,
  pausing,
} from "../source.ts";
import type { Bindings, Lookup, Stage, StageNode, StageOf } from "../stage.ts";
import { parseMatch } from "./filtering.ts";
import { unwound } from "./unwind.ts";

const MAX_FILTERED_DOCUMENTS = 1000;
const UNMEASURED_DOCUMENTS = 8;

/** Returns the context with the variables' values for a document or, without one, with stand-ins to validate by. */
export type Binder = (document?: Doc) => QueryContext;

interface Equality {
  readonly field: JoinField;
  valuesOf(document: Doc): Value[];
}

interface CompiledLookup extends Foreign {
  readonly stage: Lookup;
  readonly equality: Equality | undefined;
  readonly bind: Binder;
  /** Runs `rest`, where that reads none of the lookup's variables. */
  readonly runFixedRest: Runner;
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
  private readonly join: Join | undefined;
  private cache: DocumentStore | undefined;
  /** True if the collection runs the whole sub-pipeline for each document. */
  private isUnshared: boolean;

  constructor(
    private readonly lookup: CompiledLookup,
    private readonly environment: PipelineEnvironment,
  ) {
    const { stage, equality } = lookup;
    this.isUnshared = stage.varies === "all";
    if (equality && !this.isUnshared) this.join = new Join(lookup, stage.shared, equality.field, environment);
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
    for await (const found of openForeign(this.lookup, this.lookup.stage.shared, this.environment)) {
      for (const document of found) this.cache.add(document);
    }
  }

  /** Returns the documents to join, if no stage has to run on them. */
  direct({ values }: Probe): DocumentStream | undefined {
    return this.lookup.stage.rest.length === 0 && !this.isUnshared ? this.candidates(values) : undefined;
  }

  async *piped({ document, values }: Probe): Batches {
    const binding = evaluated(() => this.lookup.bind(document));
    const context = await runSliced(binding, () => this.environment.checkInterrupt());
    const { stage, equality, runFixedRest, compileInner } = this.lookup;
    const { shared, rest } = stage;
    if (!this.isUnshared) {
      const run = stage.varies === "nothing" ? runFixedRest : compileInner(rest, context);
      return yield* batchesOf(run(generate(inBatches(this.candidates(values))), this.environment));
    }
    const picking = equality && shared.length > 0 ? [parseMatch(equality.field.filterFor(values))] : [];
    yield* openForeign({ ...this.lookup, context }, [...shared, ...picking, ...rest], this.environment);
  }

  close(): void {
    this.join?.close();
    this.cache?.close();
  }

  /** Returns true if a query for each document, such as one for a range, is likely to beat filtering a cache of them all. */
  private async mayUseIndex(): Promise<boolean> {
    const { collection, shared, rest } = this.lookup.stage;
    if (!collection || rest[0]?.kind !== "match" || !shared.every(({ kind }) => kind === "match")) return false;
    const read = noDependencies();
    for (const { condition } of rest[0].clauses) if (condition.kind === "expr") conditionDependencies(condition, read);
    const { count, indexes } = await this.environment.summarize(fullNamespace(collection, this.environment.db));
    const isRead = (index: Doc): boolean => read.paths.has(firstName(index.get("key") as Doc) as string);
    return count > MAX_FILTERED_DOCUMENTS && indexes.some(isRead);
  }

  private candidates(values: Value[]): DocumentStream {
    return this.cache ?? this.join?.matches(values) ?? [];
  }
}

/** Gathers the output. With an `$unwind`, each match is a document of it, and no array is built. */
class JoinOutput {
  private readonly documents: Doc[] = [];
  /** The matches of the present document, unless they are unwound. */
  private list: Doc[] = [];
  private listBytes = 0;
  private matchCount = 0;
  /** How many matches the arrays of `documents` hold. */
  private listedCount = 0;

  constructor(private readonly stage: Lookup) {}

  get isDue(): boolean {
    return this.documents.length + this.listedCount >= BATCH_DOCUMENTS || shouldPause();
  }

  add(document: Doc, match: Doc): void {
    const { unwind } = this.stage;
    if (unwind) this.documents.push(unwound(unwind, document, match, this.matchCount++));
    // Short lists are the rule, and need no measuring.
    else if (this.list.push(match) > UNMEASURED_DOCUMENTS) this.listBytes += heapSize(match);
    if (this.listBytes > MAX_VALUE_BYTES) fail(4568, "The documents that $lookup joins to one document are too large");
  }

  endDocument(document: Doc): void {
    const { as, unwind } = this.stage;
    if (!unwind) this.documents.push(setNested(editable(document), as, this.list));
    else if (this.matchCount === 0 && unwind.preservesEmpty) this.documents.push(unwound(unwind, document));
    this.listedCount += this.list.length;
    this.list = [];
    this.listBytes = this.matchCount = 0;
  }

  take(): Doc[] {
    this.listedCount = 0;
    return this.documents.splice(0);
  }
}

async function* joinEach(input: RowSource, lookup: CompiledLookup, environment: PipelineEnvironment): Batches {
  const matcher = new Matcher(lookup, environment);
  const output = new JoinOutput(lookup.stage);
  try {
    for await (const batch of batchesOf(input)) {
      for (const probe of yield* matcher.prepare(batch)) {
        const direct = matcher.direct(probe);
        for (const match of direct ?? []) {
          if (match) output.add(probe.document, match);
          if (!match || output.isDue) yield output.take();
        }
        if (!direct) {
          for await (const found of matcher.piped(probe)) {
            for (const match of found) output.add(probe.document, match);
            if (output.isDue) yield output.take();
          }
        }
        output.endDocument(probe.document);
        if (output.isDue) yield output.take();
      }
      yield output.take();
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
  replaces: ({ as }) => wholeField(as),
  keeps: (stage) => (field) => field !== stage.as[0] && field !== stage.unwind?.indexPath?.[0],
  isOneToOne: ({ unwind }) => !unwind,
  describe: ({ spec, unwind }) => (unwind ? [spec, unwind.spec] : [spec]),
  compile(stage, context, compileInner) {
    const bind = compileBindings(stage.bindings, context);
    const standIns = bind();
    compileInner(stage.shared, standIns);
    const runFixedRest = compileInner(stage.rest, standIns);
    const equality = compileEquality(stage, context);
    const lookup = { stage, collection: stage.collection, equality, bind, runFixedRest, context, compileInner };
    return (input, environment) => generate(joinEach(input, lookup, environment), input);
  },
};
