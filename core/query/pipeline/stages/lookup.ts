// `$lookup`. Whatever its form, the other collection is read once, or once for a batch. What depends on the single
// document then runs here, on the candidates.

import { fail } from "../../../base/errors.ts";
import type { MaybePromise } from "../../../base/pace.ts";
import { type Doc, firstName, isDoc, type Value } from "../../../base/values.ts";
import { editable } from "../../annotations.ts";
import { compileExpression, type Expression } from "../../expression/expression.ts";
import { checkVariableName, parseFieldPath } from "../../expression/names.ts";
import { valuesAtPath } from "../../paths.ts";
import type { RowSource } from "../../rows/rows.ts";
import { evaluated, mapSliced, runSliced, shouldPause } from "../../slicing.ts";
import { heapSize, MAX_VALUE_BYTES } from "../../spill/budget.ts";
import { DocumentStore } from "../../spill/document-store.ts";
import { type CollectionSummary, overriding, type PipelineEnvironment } from "../environment.ts";
import { setNested } from "../fields.ts";
import { evaluatedField, Join, type JoinField, queriedField } from "../join.ts";
import { type CollectionName, namespaceOf, parseCollectionName } from "../namespaces.ts";
import { Options, requireDoc, requireStages } from "../options.ts";
import { runPipeline } from "../run.ts";
import { BATCH_DOCUMENTS, type Batches, batchesOf, type Documents, generate, inBatches, pausing } from "../source.ts";
import {
  isRandomOperator,
  mentions,
  type Pipeline,
  type StageBody,
  type StageContext,
  stageSpec,
  unionOf,
  without,
} from "../stage.ts";
import { parseSubPipeline } from "./sources.ts";
import { readUnwinding, type Unwinding, unwound } from "./unwind.ts";

const MAX_FILTERED_DOCUMENTS = 1000;
const UNMEASURED_DOCUMENTS = 8;
const NO_COLLECTION: CollectionSummary = { count: 0, dataBytes: 0, indexes: [] };

export type Variables = ReadonlyMap<string, Expression>;

interface Equality {
  readonly field: JoinField;
  valuesOf(document: Doc): Value[];
}

interface Lookup {
  /** Undefined if the sub-pipeline starts with `$documents`. */
  readonly from: CollectionName | undefined;
  readonly as: string[];
  readonly variables: Variables;
  /** The front of the sub-pipeline, which is the same for every document. */
  readonly shared: Doc[];
  /** Picks a document's candidates from what `shared` gives. */
  readonly equality: Equality | undefined;
  /** The stages that run on the candidates. */
  readonly rest: Doc[];
  /** The whole sub-pipeline, if even its first stage, which only the collection can run, differs for each document. */
  readonly unshared: Doc[] | undefined;
  readonly context: StageContext;
}

export function compileVariables(spec: Doc | undefined, context: StageContext): Variables {
  return new Map(
    Array.from(spec ?? [], ([name, value]) => {
      checkVariableName(name);
      return [name, compileExpression(value, context)];
    }),
  );
}

/** The context with the variables' values for a document; without one, with stand-ins to validate by. */
export function bindVariables(variables: Variables, context: StageContext, document?: Doc): StageContext {
  const bound = new Map(context.variables);
  for (const [name, { evaluate }] of variables) bound.set(name, document ? (evaluate(document) as Value) : null);
  return { ...context, variables: bound };
}

function variableIn(word: string): string | undefined {
  return word.startsWith("$$") ? word.slice(2).split(".", 1)[0] : undefined;
}

function readsVariables(spec: Value, variables: Variables): boolean {
  return mentions(spec, (word) => variables.has(variableIn(word) ?? ""));
}

function readLocalEquality(options: Options, context: StageContext): Equality | undefined {
  const [local, foreign] = [options.string("localField"), options.string("foreignField")];
  if (local === undefined && foreign === undefined && options.get("pipeline")) return undefined;
  if (local === undefined || foreign === undefined) {
    fail("FailedToParse", "$lookup requires either 'pipeline' or both 'localField' and 'foreignField'");
  }
  if (local === "" || foreign === "") fail("FailedToParse", "$lookup's fields must not be empty strings");
  const parts = parseFieldPath(local);
  parseFieldPath(foreign);
  return {
    field: queriedField(foreign, context),
    valuesOf(document) {
      const values = valuesAtPath(document, parts);
      return values.length > 0 ? values : [null];
    },
  };
}

/** The operands of every `$eq` expression that a filter requires. */
function requiredEqualities(spec: Value | undefined, inExpression = false): Value[][] {
  if (!isDoc(spec)) return [];
  return Array.from(spec).flatMap(([name, operand]) => {
    if (name === "$expr") return requiredEqualities(operand, true);
    if (!Array.isArray(operand)) return [];
    if (name === "$and") return operand.flatMap((item) => requiredEqualities(item, inExpression));
    return name === "$eq" && inExpression ? [operand] : [];
  });
}

/** Finds `$expr: { $eq: ["$field", "$$variable"] }` in a `$match`. */
function findVariableEquality(
  stage: Doc | undefined,
  variables: Variables,
  context: StageContext,
): Equality | undefined {
  const sides = requiredEqualities(stage?.get("$match")).flatMap((pair) => [pair, pair.toReversed()]);
  for (const [path, reference] of sides) {
    if (typeof path !== "string" || typeof reference !== "string") continue;
    // A number in a path is a position to a filter, but a name to an expression.
    if (!/^\$[^$]/.test(path) || /\.\d+(\.|$)/.test(path)) continue;
    const name = variableIn(reference) ?? "";
    const variable = variables.get(name);
    if (!variable) continue;
    const inner = compileExpression(reference.slice(1), context).evaluate;
    const readValue = (document: Doc): Value => inner(new Map([[name, variable.evaluate(document) as Value]])) as Value;
    return { field: evaluatedField(path.slice(1), context), valuesOf: (document) => [readValue(document)] };
  }
  return undefined;
}

function readFrom(options: Options, pipeline: Pipeline): CollectionName | undefined {
  const given = options.get("from");
  if (pipeline.stages[0]?.name === "$documents") return undefined;
  const from = parseCollectionName(given ?? options.missing("from", "FailedToParse"), "$lookup");
  if (from.db === undefined || from.db === "config" || from.db === "local") return from;
  return fail("FailedToParse", `$lookup cannot read a collection of another database: ${from.db}.${from.collection}`);
}

function readLookup(options: Options, outer: StageContext): Lookup {
  const as = parseFieldPath(options.string("as") ?? options.missing("as"));
  const variables = compileVariables(options.document("let"), outer);
  const specs = requireStages(options.array("pipeline", "TypeMismatch") ?? [], "$lookup's pipeline");
  if (options.get("let") && !options.get("pipeline")) fail("FailedToParse", "$lookup with 'let' requires a 'pipeline'");
  const pipeline = parseSubPipeline(specs, "$lookup", bindVariables(variables, outer));
  const context = { ...outer, within: [...(outer.within ?? []), "$lookup"] };
  const local = readLocalEquality(options, context);
  const firstVarying = specs.findIndex((spec) => readsVariables(spec, variables) || mentions(spec, isRandomOperator));
  const mustLead = pipeline.stages[0]?.position === "first";
  const sharedCount = local ? Number(mustLead) : firstVarying < 0 ? specs.length : firstVarying;
  const rest = specs.slice(sharedCount);
  return {
    from: readFrom(options, pipeline),
    as,
    variables,
    shared: specs.slice(0, sharedCount),
    equality: local ?? findVariableEquality(rest[0], variables, context),
    rest,
    unshared: mustLead && firstVarying === 0 ? specs : undefined,
    context,
  };
}

/** An input document, with its values of the local field. */
interface Probe {
  readonly document: Doc;
  readonly values: Value[];
}

/** One run of a `$lookup`. */
class Matcher {
  private readonly environment: PipelineEnvironment;
  private readonly ns: string;
  private readonly join: Join | undefined;
  private cache: DocumentStore | undefined;
  /** The whole sub-pipeline, if the collection is to run it for each document. */
  private unshared: Doc[] | undefined;
  /** `rest`, if it need not be parsed again for each document. */
  private readonly fixedRest: Pipeline | undefined;

  constructor(
    private readonly lookup: Lookup,
    outer: PipelineEnvironment,
  ) {
    const { from, shared, equality, rest, unshared, variables, context } = lookup;
    this.environment = outer;
    this.unshared = unshared;
    this.ns = from ? namespaceOf(from, outer.db) : "";
    const reader = from
      ? outer
      : overriding(outer, { aggregate: (_, specs) => this.read(specs, context), summarize: () => NO_COLLECTION });
    if (equality && !unshared) this.join = new Join({ ns: this.ns, stages: shared, context }, equality.field, reader);
    if (!readsVariables(rest, variables)) this.fixedRest = context.parse(rest, context);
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
    const { shared, rest, context } = this.lookup;
    if (this.cache || this.unshared) return;
    if (await this.mayUseIndex()) {
      this.unshared = [...shared, ...rest];
      return;
    }
    this.cache = new DocumentStore(this.environment);
    for await (const found of batchesOf(this.read(shared, context))) {
      for (const document of found) this.cache.add(document);
    }
  }

  /** The documents to join, if no stage has to run on them. */
  direct({ values }: Probe): Documents | undefined {
    return this.lookup.rest.length === 0 && !this.unshared ? this.candidates(values) : undefined;
  }

  async *piped({ document, values }: Probe): Batches {
    const { variables, context } = this.lookup;
    const binding = evaluated(() => bindVariables(variables, context, document));
    yield* this.runRest(values, await runSliced(binding, () => this.environment.checkInterrupt()));
  }

  private runRest(values: Value[], context: StageContext): Batches {
    const { rest, shared, equality } = this.lookup;
    const { unshared } = this;
    if (!unshared) {
      const pipeline = this.fixedRest ?? context.parse(rest, context);
      return batchesOf(runPipeline(pipeline, generate(inBatches(this.candidates(values))), this.environment));
    }
    if (!equality || shared.length === 0) return batchesOf(this.read(unshared, context));
    const match = stageSpec("$match", equality.field.filterFor(values));
    return batchesOf(this.read([...shared, match, ...rest], context));
  }

  close(): void {
    this.join?.close();
    this.cache?.close();
  }

  /** Whether a query for each document, such as one for a range, is likely to beat filtering a cache of them all. */
  private async mayUseIndex(): Promise<boolean> {
    const { from, shared, rest } = this.lookup;
    const filter = rest[0]?.get("$match");
    if (!from || filter === undefined || !shared.every((stage) => stage.has("$match"))) return false;
    const { count, indexes } = await this.environment.summarize(this.ns);
    const indexed = indexes.map((index) => `$${firstName(index.get("key") as Doc)}`);
    return count > MAX_FILTERED_DOCUMENTS && mentions(filter, (word) => indexed.includes(word));
  }

  private candidates(values: Value[]): Documents {
    return this.cache ?? this.join?.matches(values) ?? [];
  }

  private read(specs: Doc[], context: StageContext): MaybePromise<RowSource> {
    if (this.lookup.from) return this.environment.aggregate(this.ns, specs, context.variables);
    return runPipeline(context.parse(specs, context), undefined, this.environment);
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

async function* joinAsArrays(input: RowSource, lookup: Lookup, environment: PipelineEnvironment): Batches {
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
        output.push(setNested(editable(probe.document), lookup.as, list.documents));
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
  lookup: Lookup,
  unwinding: Unwinding,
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

export function parseLookup(operand: Value, context: StageContext): StageBody {
  const known = ["from", "as", "localField", "foreignField", "let", "pipeline"];
  const spec = requireDoc(operand, "The $lookup specification");
  if (!spec.has("from") && !spec.has("pipeline")) fail("FailedToParse", "$lookup requires 'from' or 'pipeline'");
  const options = new Options("$lookup", spec, known);
  const lookup = readLookup(options, context);
  const localFields = options.string("localField")?.split(".", 1) ?? [];
  const reads = unionOf(localFields, ...Array.from(lookup.variables.values(), (variable) => variable.fields));
  return {
    run: (input, environment) => generate(joinAsArrays(input, lookup, environment), input),
    needs: (after) => unionOf(without(after, lookup.as), reads),
    keeps: (field) => field !== lookup.as[0],
    fuse(next) {
      const unwinding = next.name === "$unwind" ? readUnwinding(next.operand) : undefined;
      if (!unwinding || unwinding.path.join(".") !== lookup.as.join(".")) return undefined;
      return { run: (input, environment) => generate(joinUnwound(input, lookup, unwinding, environment), input) };
    },
    oneToOne: true,
    reachesOut: true,
  };
}
