// Runs a `$lookup`. Whatever its form, the other collection is read once, or once for a batch. What depends on the
// single document then runs here, on its candidates.

import { readInt32 } from "../../../base/decode.ts";
import { assert } from "../../../base/errors.ts";
import { encodeName, rawDocument } from "../../../base/raw.ts";
import { type Doc, doc, type Value } from "../../../base/values.ts";
import type { QueryContext, VariableCell } from "../../context.ts";
import { readsDocument } from "../../expression/analysis.ts";
import type { Result } from "../../expression/operands.ts";
import type { RowEvaluator } from "../../expression/row-evaluator.ts";
import type { Expression } from "../../expression/tree.ts";
import type { Condition } from "../../filter/condition.ts";
import { ListSource } from "../../rows/operators.ts";
import type { EncodedRows, RowSource, Rows } from "../../rows/rows.ts";
import { type Sliced, shouldPause } from "../../slicing.ts";
import type { Runner } from "../definition.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { fullNamespace } from "../options.ts";
import type { Lookup, Pipeline } from "../stage.ts";
import { conditionOf, parseMatch } from "../stages/filtering.ts";
import { limitStages, skipStage } from "../stages/sort.ts";
import { forEachBatch, forEachEncoded, type StageSteps, waitFor } from "../steps.ts";
import { openForeign } from "./foreign.ts";
import { COMMON_KEY_ROWS, type Join, type JoinPlan, withJoin } from "./join.ts";
import { type JoinKey, literalOf, type PathReader } from "./keys.ts";
import { type JoinLayout, JoinOutput } from "./output.ts";
import { ownerAt, TaggedRows, untagged } from "./tagged-rows.ts";

export interface CompiledLookup extends JoinPlan {
  readonly stage: Lookup;
  readonly layout: JoinLayout;
  /** Reads `localField`. */
  readonly local: PathReader | undefined;
  /** Gives the values of the variables, and after them those of the key. */
  readonly evaluator: RowEvaluator | undefined;
  /** Runs `rest`, where that reads none of the lookup's variables. */
  readonly runFixedRest: Runner;
  readonly taggedRunner: (() => Runner) | undefined;
}

/** What one input document joins by. */
interface Local {
  /** It matches the documents that have any of these. There are none if its `$in` was given no array. */
  keys: readonly JoinKey[] | undefined;
  /** What that `$in` was given instead. */
  nonArray?: Result;
  values: readonly Result[];
}

/** Tags cost more than they save for fewer documents than this. */
const MIN_TAGGED_DOCUMENTS = 4;
/** Stages that are compiled for a list search it by a hash table, which pays off from this many comparisons. */
const MIN_HASHED_COMPARISONS = 100_000;
const BOUNDING_OPERATORS = new Set(["$eq", "$lt", "$lte", "$gt", "$gte"]);
const ONLY_NULL: readonly JoinKey[] = [null];
const NO_VALUES: readonly Result[] = [];

export function runLookup(input: RowSource, lookup: CompiledLookup, environment: PipelineEnvironment): StageSteps {
  return withJoin(lookup, environment, function* (join) {
    const matcher = new Matcher(lookup, join, environment);
    try {
      yield* forEachEncoded(input, (rows, given) => matcher.joinBatch(rows, given));
    } finally {
      matcher.close();
    }
  });
}

class Matcher {
  private readonly output: JoinOutput;
  /** Whether the collection runs the whole sub-pipeline for each document. It is decided at the first batch. */
  private isUnshared: boolean | undefined;
  private readonly cells = new Map<string, VariableCell>();
  private runWithCells: Runner | undefined;
  /** The environment of the sub-pipeline. */
  private readonly inner: PipelineEnvironment;
  private isFilterIndexed: boolean | undefined;
  private wholePipeline: Pipeline | undefined;

  constructor(
    private readonly lookup: CompiledLookup,
    private readonly join: Join,
    private readonly environment: PipelineEnvironment,
  ) {
    this.output = new JoinOutput(lookup.layout);
    const keepsJoins = environment.joins !== undefined || lookup.stage.rest.length === 0;
    this.inner = keepsJoins ? environment : Object.assign(Object.create(environment), { joins: new Map() });
  }

  *joinBatch(rows: EncodedRows, given: Rows): StageSteps {
    const { join, output } = this;
    const { on, rest, varies } = this.lookup.stage;
    this.isUnshared ??=
      varies === "all" || (!on && (yield* this.hasIndexForFilter()) && (yield* this.hasManyCandidates()));
    const locals = yield* this.readLocals(rows);
    const tagged = locals.length < MIN_TAGGED_DOCUMENTS ? undefined : this.taggedRows();
    const isLoaded = !this.isUnshared && (yield* this.load(locals));
    output.startBatch(rows, given);
    for (const local of locals) {
      const keys = isLoaded ? local.keys : undefined;
      const positions = keys && (keys.length === 1 ? join.positionsOf(keys[0]) : yield* join.positionsOfAny(keys));
      if (positions && rest.length === 0) {
        for (let i = 0; i < positions.length; i++) {
          output.add(join.get(positions[i]));
          if (output.isDue) yield output.take();
        }
        output.endDocument();
      } else if (positions && tagged?.add(local.values, positions, join)) {
        if (tagged.isFull) yield* this.joinTagged(tagged);
      } else {
        if (tagged?.ownerCount) yield* this.joinTagged(tagged);
        const runsHere = positions && (positions.length <= COMMON_KEY_ROWS || !(yield* this.hasIndexForFilter()));
        yield* this.joinAlone(runsHere ? this.runRest(local, positions) : yield* this.runWhole(local));
      }
      if (output.isDue) yield output.take();
    }
    if (tagged?.ownerCount) yield* this.joinTagged(tagged);
    yield output.take();
  }

  close(): void {
    if (this.inner !== this.environment) for (const join of this.inner.joins?.values() ?? []) join.close();
  }

  private taggedRows(): TaggedRows | undefined {
    const { tagged, bindings } = this.lookup.stage;
    const names = [...bindings.keys()];
    return tagged && new TaggedRows(tagged.variables.map((name) => [encodeName(name), names.indexOf(name)]));
  }

  /** Joins the next document to what its own run of the sub-pipeline gives. */
  private *joinAlone(matches: RowSource): StageSteps {
    const { output } = this;
    yield* forEachEncoded(matches, function* ({ bytes }) {
      for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) {
        output.add(rawDocument(bytes, at));
        if (output.isDue) yield output.take();
      }
    });
    output.endDocument();
  }

  /** Joins the documents whose candidates have been gathered. */
  private *joinTagged(tagged: TaggedRows): StageSteps {
    const { output } = this;
    const { ownerCount } = tagged;
    const run = (this.lookup.taggedRunner as () => Runner)();
    let ended = 0;
    yield* forEachEncoded(run(new ListSource(tagged.take()), this.taggedEnvironment()), function* ({ bytes }) {
      for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) {
        const owner = ownerAt(bytes, at);
        assert(owner >= ended && owner < ownerCount, "tagged rows come in the order of their owners");
        for (; ended < owner; ended++) output.endDocument();
        output.add(untagged(bytes, at));
        if (output.isDue) yield output.take();
      }
    });
    for (; ended < ownerCount; ended++) output.endDocument();
  }

  /** A sort or a group must not fail for holding the rows of many documents, when those of each would fit. */
  private taggedEnvironment(): PipelineEnvironment {
    return this.inner.allowDiskUse ? this.inner : Object.create(this.inner, { allowDiskUse: { value: true } });
  }

  private *readLocals(rows: EncodedRows): Sliced<Local[]> {
    const { local, evaluator } = this.lookup;
    const locals: Local[] = [];
    for (let at = 0; at < rows.bytes.length; at += readInt32(rows.bytes, at)) {
      const keys = local?.values(rawDocument(rows.bytes, at));
      locals.push({ keys: keys?.length ? keys : ONLY_NULL, values: NO_VALUES });
      if (shouldPause()) yield;
    }
    if (evaluator) yield* evaluator.forEach(rows, (values, index) => this.takeValues(locals[index], values));
    return locals;
  }

  private takeValues(local: Local, values: readonly Result[]): void {
    const { on, bindings, varies } = this.lookup.stage;
    if (varies !== "nothing") local.values = values.slice(0, bindings.size);
    if (!on || "local" in on) return;
    const key = on.foreign.length > 1 ? (values.slice(-on.foreign.length) as Value[]) : values.at(-1);
    local.keys = !on.isList ? [key] : Array.isArray(key) ? key : undefined;
    if (!local.keys) local.nonArray = key;
  }

  /** Returns false if the keys have so many candidates that it is better to ask an index for each document. */
  private load(locals: readonly Local[]): StageSteps<boolean> {
    const all: JoinKey[] = [];
    let areUnited = false;
    for (const { keys = NO_VALUES } of locals) {
      for (const key of keys) all.push(key);
      areUnited ||= keys.length > 1;
    }
    return this.join.tryLoad(() => this.hasIndexForFilter(), all, areUnited);
  }

  private runRest({ values }: Local, positions: readonly number[]): RowSource {
    const { stage, runFixedRest, compileInner } = this.lookup;
    const candidates = this.join.read(positions);
    if (stage.varies === "nothing") return runFixedRest(candidates, this.inner);
    const isLongList = (value: Result): boolean =>
      Array.isArray(value) && value.length * positions.length >= MIN_HASHED_COMPARISONS;
    if (stage.varies === "rest" || values.some(isLongList))
      return compileInner(stage.rest, this.contextWith(values))(candidates, this.inner);
    this.runWithCells ??= this.compileWithCells();
    let at = 0;
    for (const cell of this.cells.values()) cell.value = values[at++];
    return this.runWithCells(candidates, this.inner);
  }

  /** A compiled stage may serve several requests at once, so each run has cells of its own. */
  private compileWithCells(): Runner {
    const { stage, context, compileInner } = this.lookup;
    for (const name of stage.bindings.keys()) this.cells.set(name, { value: undefined });
    return compileInner(stage.rest, { ...context, cells: this.cells });
  }

  private runWhole(local: Local): StageSteps<RowSource> {
    const foreign = { ...this.lookup, context: this.contextWith(local.values), paths: undefined };
    return waitFor(openForeign(foreign, this.pipelineFor(local), this.environment));
  }

  private pipelineFor({ keys, nonArray }: Local): Pipeline {
    const { shared, on, rest } = this.lookup.stage;
    this.wholePipeline ??= [...shared, ...rest];
    if (!on) return this.wholePipeline;
    if (keys) return [...shared, parseMatch(this.lookup.fields.exactFilterFor(keys)), ...rest];
    // This `$in` fails for the first document that reaches it, so it follows the clauses that may guard it.
    const failing = parseMatch(doc({ $expr: { $in: [`$${on.foreign[0]}`, literalOf(nonArray)] } }));
    return [...shared, ...rest.toSpliced(rest[0]?.kind === "match" ? 1 : 0, 0, failing)];
  }

  private contextWith(values: readonly Result[]): QueryContext {
    const { stage, context } = this.lookup;
    const variables = new Map(context.variables);
    let at = 0;
    for (const name of stage.bindings.keys()) variables.set(name, values[at++] as Value);
    // An outer lookup has cells only if this stage reads none of them, but one could hide a variable of the same name.
    return { ...context, variables, cells: undefined };
  }

  /** Returns true if an index has a field by which `rest` narrows its candidates, after the fields of the key. */
  private *hasIndexForFilter(): StageSteps<boolean> {
    const { environment } = this;
    const { collection, shared, on, rest } = this.lookup.stage;
    if (this.isFilterIndexed !== undefined) return this.isFilterIndexed;
    if (!collection || !shared.every(({ kind }) => kind === "match")) return false;
    if (on && "isList" in on && on.isList) return false;
    if (!isNarrowedBy(rest, () => true)) return false;
    const { count, indexes, storedPath } = yield* waitFor(
      environment.summarize(fullNamespace(collection, environment.db)),
    );
    const keyPaths = on?.foreign.map(storedPath) ?? [];
    const nextField = (index: Doc): string =>
      [...(index.get("key") as Doc).keys()].find((path) => !keyPaths.includes(path)) ?? "";
    const indexed = new Set<string | undefined>(indexes.map(nextField));
    this.isFilterIndexed = count > COMMON_KEY_ROWS && isNarrowedBy(rest, (path) => indexed.has(storedPath(path)));
    return this.isFilterIndexed;
  }

  /** A large collection may have few candidates, since a shared filter or a view comes first. */
  private *hasManyCandidates(): StageSteps<boolean> {
    const pipeline = [...this.lookup.shared, skipStage(COMMON_KEY_ROWS), ...limitStages(1)];
    let hasMany = false;
    yield* forEachBatch(yield* waitFor(openForeign(this.lookup, pipeline, this.environment)), function* () {
      hasMany = true;
      yield;
    });
    return hasMany;
  }
}

type PathTest = (path: string) => boolean;

/** Returns true if indexes on some fields can serve the first stage: a filter with variables, or a sort with a limit. */
function isNarrowedBy([first]: Pipeline, isIndexed: PathTest): boolean {
  if (first?.kind === "match") return conditionBounds(conditionOf(first), isIndexed);
  return first?.kind === "sort" && first.limit !== undefined && isIndexed(first.order[0].path);
}

function conditionBounds(condition: Condition, isIndexed: PathTest): boolean {
  if (condition.kind === "expr") return expressionBounds(condition.expression, isIndexed);
  if (!("children" in condition)) return false;
  const bounds = (child: Condition): boolean => conditionBounds(child, isIndexed);
  return condition.kind === "and" ? condition.children.some(bounds) : condition.children.every(bounds);
}

function expressionBounds(call: Expression, isIndexed: PathTest): boolean {
  if (call.kind !== "call") return false;
  const bounds = (operand: Expression): boolean => expressionBounds(operand, isIndexed);
  if (call.operator === "$and") return call.args.some(bounds);
  if (call.operator === "$or") return call.args.every(bounds);
  const reading = BOUNDING_OPERATORS.has(call.operator) ? call.args.filter(readsDocument) : [];
  return reading.length === 1 && reading[0].kind === "path" && isIndexed(reading[0].path);
}
