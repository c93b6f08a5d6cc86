// `$lookup`. The folder join/ has how it is optimized and how it runs.

import { fail } from "../../../base/errors.ts";
import { lazy } from "../../../base/lazy.ts";
import type { Doc, Value } from "../../../base/values.ts";
import { keepsPlace, type QueryContext } from "../../context.ts";
import { type Dependencies, dependenciesOf } from "../../expression/analysis.ts";
import { compileExpression } from "../../expression/compile.ts";
import { parseExpression } from "../../expression/parse.ts";
import { RowEvaluator } from "../../expression/row-evaluator.ts";
import { checkVariableName, parseFieldPath } from "../../paths.ts";
import { type PipelineCompiler, type PipelineParser, type StageDefinition, wholeField } from "../definition.ts";
import { evaluatedFields, type JoinFields, NO_JOIN_FIELDS, PathReader, queriedField } from "../join/keys.ts";
import { type CompiledLookup, runLookup } from "../join/matcher.ts";
import { JoinLayout } from "../join/output.ts";
import { compileTagged } from "../join/tagged-rows.ts";
import { type CollectionName, Options, parseCollectionName, requireDoc, requireStages } from "../options.ts";
import { originBeside } from "../origin.ts";
import type { Bindings, Lookup, StageNode, StageOf } from "../stage.ts";
import { StepSource } from "../steps.ts";

/** Returns the context with the variables' values for a document or, without one, with stand-ins to validate by. */
export type Binder = (document?: Doc) => QueryContext;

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
  return { local: parseFieldPath(local), foreign: [parseFieldPath(foreign).join(".")] };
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

function compileFields({ on }: Lookup, context: QueryContext): JoinFields {
  if (!on) return NO_JOIN_FIELDS;
  return "local" in on ? queriedField(on.foreign[0], context) : evaluatedFields(on.foreign, context);
}

function compileLookup(stage: Lookup, context: QueryContext, compileInner: PipelineCompiler): CompiledLookup {
  const { collection, paths, as, bindings, shared, on, rest, probe, varies, tagged } = stage;
  const standIns = compileBindings(bindings, context)();
  compileInner(shared, standIns);
  const keyValues = on && "values" in on ? on.values : [];
  // A key evaluates all the variables itself, and so finds their errors.
  const evaluated = keyValues.length > 0 && varies === "nothing" ? keyValues : [...bindings.values(), ...keyValues];
  return {
    stage,
    collection,
    paths,
    shared,
    probe,
    topSort: rest[0]?.kind === "sort" ? [rest[0]] : undefined,
    context,
    compileInner,
    identity: stage.isConstant ? stage : undefined,
    fields: compileFields(stage, context),
    layout: new JoinLayout(stage, keepsPlace(context, as[as.length - 1])),
    local: on && "local" in on ? new PathReader(on.local) : undefined,
    runFixedRest: compileInner(rest, standIns),
    taggedRunner: tagged && lazy(() => compileTagged(tagged, { ...context, cells: undefined }, compileInner)),
    evaluator: evaluated.length > 0 ? new RowEvaluator(evaluated, context) : undefined,
  };
}

export const LOOKUP: StageDefinition<StageOf<"lookup">> = {
  parsers: { $lookup: parseLookup },
  reachesOut: true,
  reads(stage, into) {
    bindingDependencies(stage, into);
    if (stage.on && "local" in stage.on) into.paths.add(stage.on.local[0]);
    else for (const value of stage.on && "values" in stage.on ? stage.on.values : []) dependenciesOf(value, into);
  },
  replaces: ({ as }) => wholeField(as),
  originOf: ({ as, unwind }, path) => originBeside(path, [as, unwind?.indexPath]),
  isOneToOne: ({ unwind }) => !unwind,
  describe: ({ spec, unwind }) => (unwind ? [spec, unwind.spec] : [spec]),
  compile(stage, context, compileInner) {
    const lookup = compileLookup(stage, context, compileInner);
    return (input, environment) => new StepSource(runLookup(input, lookup, environment), input);
  },
};
