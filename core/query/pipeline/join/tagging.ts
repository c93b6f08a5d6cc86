// Rewrites the stages that a `$lookup` runs on each document's candidates, so that one run serves many documents.
//
// Each candidate is given a first field, its tag, with the number of the document that it belongs to and that document's
// variables. The rewritten stages keep the tag first, and keep the rows in the order of those numbers.
import type { Expression } from "../../expression/tree.ts";
import { callOf, constantOf, pathOf } from "../../expression/tree.ts";
import type { Condition } from "../../filter/condition.ts";
import type { ProjectedField } from "../../projection/parse.ts";
import { stageDependencies } from "../analysis.ts";
import { leadingPage, type Pipeline, type Stage, type StageOf, TAG, type TaggedPipeline } from "../stage.ts";

const OWNER_PATH = `${TAG.field}.${TAG.owner}`;
const KEPT_TAG: ProjectedField = { kind: "keep", path: TAG.field };
const BY_OWNER = { path: OWNER_PATH, descending: false };
const EXPANDING_STAGES = new Set<Stage["kind"]>(["unwind", "lookup", "graphLookup"]);

/** Gives an expression the variables that it would have in the lookup. */
type Scope = (expression: Expression) => Expression;

/** Returns undefined if some stage would see the tag, lose it, or hold more than it was given. */
export function taggedPipeline(rest: Pipeline, variablesOf: (stage: Stage) => string[]): TaggedPipeline | undefined {
  const parts: TaggedPipeline["parts"][number][] = [];
  const variables = new Set<string>();
  let stages: Stage[] = [];
  for (let at = 0; at < rest.length; at++) {
    const { skip, limit = Infinity, length } = leadingPage(rest.slice(at));
    if (length > 0) {
      parts.push({ stages, skip, limit });
      stages = [];
      at += length - 1;
      continue;
    }
    const names = variablesOf(rest[at]);
    const tagged = mayBeTagged(rest[at], rest.slice(0, at), names) && taggedStages(rest[at], scopeOf(names));
    if (!tagged) return undefined;
    stages.push(...tagged);
    for (const name of names) variables.add(name);
  }
  return {
    parts: stages.length > 0 ? [...parts, { stages, skip: 0, limit: Infinity }] : parts,
    variables: [...variables],
  };
}

function mayBeTagged(stage: Stage, earlier: Pipeline, variables: readonly string[]): boolean {
  const { paths, metadata, runsJavaScript } = stageDependencies([stage]);
  if (paths.has("") || metadata.size > 0 || runsJavaScript) return false;
  // A group keeps only the number of a tag.
  if (variables.length > 0 && (EXPANDING_STAGES.has(stage.kind) || earlier.some(({ kind }) => kind === "group")))
    return false;
  return (stage.kind !== "sort" && stage.kind !== "group") || !earlier.some(({ kind }) => EXPANDING_STAGES.has(kind));
}

function scopeOf(variables: readonly string[]): Scope {
  const values = variables.map((name) => pathOf(`${TAG.field}.${name}`));
  return (expression) =>
    variables.length === 0 ? expression : { ...callOf("$let", [...values, expression]), variables };
}

function taggedStages(stage: Stage, scope: Scope): Stage[] | undefined {
  switch (stage.kind) {
    case "match":
      return [
        {
          ...stage,
          clauses: stage.clauses.map(({ condition, spec }) => ({ condition: scoped(condition, scope), spec })),
        },
      ];
    case "project": {
      const { kind, fields } = stage.projection;
      const own = fields.map((field) =>
        field.kind === "compute" ? { ...field, expression: scope(field.expression) } : field,
      );
      return [{ ...stage, projection: { kind, fields: kind === "include" ? [KEPT_TAG, ...own] : own } }];
    }
    case "sort": {
      const { order } = stage;
      const sortBy = (...fields: typeof order): Stage => ({ ...stage, order: fields, limit: undefined });
      // A sort by `_id` alone has a rule of its own for arrays.
      return order.length === 1 && order[0].path === "_id"
        ? [sortBy(...order), sortBy(BY_OWNER)]
        : [sortBy(BY_OWNER, ...order)];
    }
    case "group":
      return taggedGroup(stage, scope);
    case "lookup":
      return [{ ...stage, laterFields: stage.laterFields && [TAG.field, ...stage.laterFields] }];
    default:
      return EXPANDING_STAGES.has(stage.kind) ? [stage] : undefined;
  }
}

function scoped(condition: Condition, scope: Scope): Condition {
  if (condition.kind === "expr") return { kind: "expr", expression: scope(condition.expression) };
  if (condition.kind === "not") return { kind: "not", child: scoped(condition.child, scope) };
  return "children" in condition
    ? { ...condition, children: condition.children.map((child) => scoped(child, scope)) }
    : condition;
}

function objectOf(names: readonly string[], args: readonly Expression[]): Expression {
  return { kind: "object", names, args };
}

/** Groups by the owner too, and then gives each group its own `_id` and a tag. */
function taggedGroup(stage: StageOf<"group">, scope: Scope): Stage[] | undefined {
  const { key, fields, name, spec } = stage;
  // The named arguments of an accumulator may read the group's `_id`.
  if (stage.phase !== "whole" || fields.some(({ name, call }) => name === "" || call.names)) return undefined;
  const isObject = key.kind === "object" && key.names.length > 0;
  const parts = (isObject ? key.args : [key]).map((part, _, { length }) => (length > 1 ? part : missingAsNull(part)));
  const partNames = parts.map((_, at) => `key${at}`);
  const ids = partNames.map((part) => pathOf(`_id.${part}`));
  const names = fields.map((field) => field.name);
  const tag = objectOf([TAG.owner], [pathOf(`_id.${TAG.owner}`)]);
  const root = objectOf(
    [TAG.field, "_id", ...names],
    [tag, isObject ? objectOf(key.names, ids) : ids[0], ...names.map(pathOf)],
  );
  return [
    {
      ...stage,
      key: objectOf([TAG.owner, ...partNames], [pathOf(OWNER_PATH), ...parts.map(scope)]),
      fields: fields.map((field) => ({ ...field, call: { ...field.call, args: field.call.args.map(scope) } })),
    },
    { kind: "replaceRoot", root, name, spec },
  ];
}

/** An array makes null of a missing element, and changes nothing else. */
function missingAsNull(expression: Expression): Expression {
  return callOf("$arrayElemAt", [{ kind: "array", args: [expression] }, constantOf(0)]);
}
