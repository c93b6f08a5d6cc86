// The optimizer's rewrites of joins: what a `$lookup` can share between documents, and how little it must read.
import { dependenciesOf, isPlainComparison, readsDocument, topLevelFields } from "../../expression/analysis.ts";
import { formatExpression } from "../../expression/parse.ts";
import { callOf, type Expression } from "../../expression/tree.ts";
import { conditionDependencies } from "../../filter/analysis.ts";
import { firstPart, isPathWithin } from "../../paths.ts";
import { inputPaths, needsInput, outermostPaths, stageDependencies } from "../analysis.ts";
import {
  allStages,
  type Bindings,
  type Clause,
  demandOf,
  type JoinRead,
  type Lookup,
  type Path,
  type Pipeline,
  type Stage,
  type StageOf,
} from "../stage.ts";
import { matchOf } from "../stages/filtering.ts";
import { limitStages } from "../stages/sort.ts";
import { narrowedProbe, probeOf } from "./probe.ts";
import { taggedPipeline } from "./tagging.ts";

type Optimizer = (pipeline: Pipeline) => Pipeline;
type Parts = Pick<Lookup, "shared" | "on" | "rest">;

/** Says that a foreign field must equal a value that depends on the local document, or be in a list that does. */
interface Equality {
  readonly clause: Clause;
  readonly path: string;
  readonly value: Expression;
  readonly isList: boolean;
}

/** These stages can be compiled once and be given their variables' values afterwards. */
const LATE_BINDING_STAGES = new Set<Stage["kind"]>(["match", "project", "replaceRoot"]);

/** Returns the variables that the stage reads, in its sub-pipelines too, and does not define itself. */
function freeVariables(stage: Stage): Set<string> {
  if (stage.kind !== "lookup") return stageDependencies(allStages([stage])).variables;
  const inner = [...stage.shared, ...stage.rest].flatMap((each) => [...freeVariables(each)]);
  return new Set([...stageDependencies([stage]).variables, ...inner.filter((name) => !stage.bindings.has(name))]);
}

function boundVariables(stage: Stage, bindings: Bindings): string[] {
  return [...freeVariables(stage)].filter((name) => bindings.has(name));
}

function varies(stage: Stage, bindings: Bindings): boolean {
  return boundVariables(stage, bindings).length > 0 || stageDependencies(allStages([stage])).isVolatile;
}

/** Sets apart the front of a `$lookup`'s sub-pipeline that is the same for every document, and the key that follows. */
export function decorrelate(lookup: StageOf<"lookup">, optimize: Optimizer): Stage {
  if (lookup.isSplit) return lookup;
  const { rest: stages, bindings } = lookup;
  // A source or a search must stay in front, and a `$geoNear` may be two stages.
  const mustLead = !needsInput(stages) || (stages[0]?.kind === "match" && stages[0].search !== undefined);
  const leadLength = Number(mustLead) + Number(stages[1]?.kind === "nearFields");
  const firstVarying = stages.findIndex((stage) => varies(stage, bindings));
  const runsWhole = mustLead && firstVarying === 0;
  const splitAt = (length: number): Parts => {
    const parts = { shared: stages.slice(0, length), on: lookup.on, rest: optimize(stages.slice(length)) };
    return runsWhole ? parts : splitFilter(parts, bindings);
  };
  // An index can find the keys only if their filter can come first.
  const early = splitAt(leadLength);
  const parts = early.on ? early : splitAt(firstVarying < 0 ? stages.length : firstVarying);
  const variablesOf = (stage: Stage): string[] => boundVariables(stage, bindings);
  const correlated = parts.rest.filter((stage) => variablesOf(stage).length > 0);
  const bindsLate = correlated.every(({ kind }) => LATE_BINDING_STAGES.has(kind));
  const varying = runsWhole ? "all" : correlated.length === 0 ? "nothing" : bindsLate ? "values" : "rest";
  const tagged = mustLead || parts.rest.length === 0 ? undefined : taggedPipeline(parts.rest, variablesOf);
  return { ...lookup, ...parts, shared: optimize(parts.shared), varies: varying, tagged, isSplit: true };
}

/** Divides a `$match` at the front of `rest` into what is shared, the key, and what remains for each document. */
function splitFilter({ shared, on, rest }: Parts, bindings: Bindings): Parts {
  const [match, ...following] = rest;
  if (match?.kind !== "match") return { shared, on, rest };
  const clauses = match.clauses.flatMap(conjunctsOf);
  const equalities = on ? [] : keyEqualities(clauses, bindings);
  const fixed = clauses.filter(isFixed);
  const settled = new Set([...fixed, ...equalities.map(({ clause }) => clause)]);
  const remaining = clauses.filter((clause) => !settled.has(clause));
  return {
    shared: fixed.length > 0 ? [...shared, matchOf(fixed)] : shared,
    on: on ?? keyOf(equalities, bindings),
    rest: remaining.length > 0 ? [matchOf(remaining), ...following] : following,
  };
}

/** Makes a clause of each operand of an `$and` in an `$expr`. */
function conjunctsOf(clause: Clause): Clause[] {
  const expression = clause.condition.kind === "expr" ? clause.condition.expression : undefined;
  if (expression?.kind !== "call" || expression.operator !== "$and") return [clause];
  return expression.args.flatMap((operand) =>
    conjunctsOf({
      condition: { kind: "expr", expression: operand },
      spec: new Map([["$expr", formatExpression(operand)]]),
    }),
  );
}

/** Returns true if the clause reads no variable and cannot fail, so that it may also see documents that join nothing. */
function isFixed({ condition }: Clause): boolean {
  if (condition.kind !== "expr") {
    const { operators, isVolatile } = conditionDependencies(condition);
    return !isVolatile && !operators.has("$expr");
  }
  return isPlainComparison(condition.expression);
}

/** Returns the equalities that make the key: one for each field or, if there are none, one test of a list. */
function keyEqualities(clauses: readonly Clause[], bindings: Bindings): Equality[] {
  // The key would not have the value that the other stages see.
  if ([...bindings.values()].some((value) => dependenciesOf(value).isVolatile)) return [];
  const found = clauses.flatMap((clause) => equalityOf(clause, bindings) ?? []);
  const single = found.filter(({ isList }) => !isList);
  const distinct = single.filter(({ path }, at) => single.findIndex((other) => other.path === path) === at);
  return distinct.length > 0 ? distinct : found.slice(0, 1);
}

function equalityOf(clause: Clause, bindings: Bindings): Equality | undefined {
  const call = clause.condition.kind === "expr" ? clause.condition.expression : undefined;
  if (call?.kind !== "call" || (call.operator !== "$eq" && call.operator !== "$in")) return undefined;
  const isList = call.operator === "$in";
  const [field, value] = isList || call.args[0].kind === "path" ? call.args : call.args.toReversed();
  // A number in a path is a position to a filter, but a name to an expression.
  if (field.kind !== "path" || field.path === "" || /\.\d+(\.|$)/.test(field.path)) return undefined;
  const { variables, metadata, isVolatile } = dependenciesOf(value);
  const isLocal = !readsDocument(value) && !isVolatile && metadata.size === 0;
  return isLocal && [...variables].some((name) => bindings.has(name))
    ? { clause, path: field.path, value, isList }
    : undefined;
}

function keyOf(equalities: readonly Equality[], bindings: Bindings): Lookup["on"] {
  if (equalities.length === 0) return undefined;
  const variables = [...bindings.keys()];
  return {
    foreign: equalities.map(({ path }) => path),
    values: equalities.map(({ value }) => ({ ...callOf("$let", [...bindings.values(), value]), variables })),
    isList: equalities[0].isList,
  };
}

/** Tells each stage that reads another collection how to read it, and which of its paths the later stages need. */
export function planForeignReads(pipeline: Pipeline): Pipeline {
  return pipeline.map((stage, at): Stage => {
    if (stage.kind !== "lookup" && stage.kind !== "graphLookup" && stage.kind !== "unionWith") return stage;
    const later = inputPaths(pipeline.slice(at + 1));
    if (stage.kind === "unionWith") return { ...stage, paths: outermostPaths(later) };
    const joined = pathsWithin(stage.as, later);
    if (stage.kind === "graphLookup") {
      joined.add("_id").add(keptPath(stage.connectFrom.join(".")));
      return { ...stage, ...joinRead([stage.connectTo], stage.pipeline, [], joined) };
    }
    const fields = stage.unwind && topLevelFields(later);
    // Each unwound match is a result, so no document needs more matches than the later stages read.
    const demand = stage.unwind && demandOf(pipeline.slice(at + 1));
    const limit = limitStages(demand);
    const read = joinRead(stage.on?.foreign ?? [], stage.shared, [...stage.rest, ...limit], joined);
    const probe = read.probe && narrowedProbe(read.probe, stage, pipeline.at(at + 1));
    const joinsAll = !stage.on && stage.rest.length === 0;
    const shared = joinsAll && demand !== demandOf(stage.shared.slice(-1)) ? [...stage.shared, ...limit] : stage.shared;
    return { ...stage, ...read, shared, probe, laterFields: fields && [...fields] };
  });
}

function joinRead(
  keyPaths: readonly string[],
  shared: Pipeline,
  rest: Pipeline,
  joined: ReadonlySet<string>,
): JoinRead {
  const paths = outermostPaths(new Set([...inputPaths(rest, joined), ...keyPaths.map(keptPath)]));
  const { variables, isVolatile } = stageDependencies(allStages(shared));
  const probe = keyPaths.length > 0 && variables.size === 0 ? probeOf(keyPaths, shared, rest, paths) : undefined;
  return { paths, probe, isConstant: variables.size === 0 && !isVolatile };
}

/** A number in the path of a key may pick an element, so all of its top-level field is kept. */
function keptPath(path: string): string {
  return /\.\d/.test(path) ? firstPart(path) : path;
}

/** Returns what the paths read of the documents that are at `as`, or in an array there. */
function pathsWithin(as: Path, paths: ReadonlySet<string>): Set<string> {
  const prefix = as.join(".");
  const within = new Set<string>();
  for (const path of paths) {
    if (path === "" || isPathWithin(prefix, path)) within.add("");
    else if (isPathWithin(path, prefix) && path !== `${prefix}.`) within.add(path.slice(prefix.length + 1));
  }
  return within;
}
