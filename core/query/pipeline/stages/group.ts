// `$group`, its two halves, and the stages that are short for one.
import { fail } from "../../../base/errors.ts";
import { type Doc, doc, firstName, isDoc, isNumeric, type Value } from "../../../base/values.ts";
import { compileAccumulatedField, parseAccumulatedField } from "../../accumulator/table.ts";
import { compileExpression } from "../../expression/expression.ts";
import { checkFieldName } from "../../expression/names.ts";
import { composite } from "../composite.ts";
import { type Grouping, mergingOf, partialGroups, wholeGroups } from "../grouping.ts";
import { requireDoc } from "../options.ts";
import { generate } from "../source.ts";
import { type Fields, type StageBody, type StageContext, stageSpec, unionOf } from "../stage.ts";

type GroupKey = Pick<Grouping, "keyOf" | "idOf"> & { readonly reads: Fields };

function compileKey(spec: Value, context: StageContext): GroupKey {
  if (isDoc(spec) && spec.size > 0 && firstName(spec)?.[0] !== "$") return compileObjectKey(spec, context);
  const { evaluate, fields } = compileExpression(spec, context);
  return { keyOf: (document) => evaluate(document) ?? null, idOf: (key) => key, reads: fields };
}

/** Groups by the values of an `_id` object's fields, and builds the object only once for each group. */
function compileObjectKey(spec: Doc, context: StageContext): GroupKey {
  const names = Array.from(spec.keys());
  names.forEach(checkFieldName);
  if (Array.from(spec.values()).some((field) => isNumeric(field) || typeof field === "boolean")) {
    fail(17390, "$group does not support inclusion-style expressions in its _id");
  }
  const expressions = Array.from(spec.values(), (field) => compileExpression(field, context));
  const reads = unionOf(...expressions.map((expression) => expression.fields));
  const parts = expressions.map((expression) => expression.evaluate);
  if (parts.length === 1) {
    const [part] = parts;
    return { keyOf: (document) => part(document) ?? null, idOf: (key) => new Map([[names[0], key]]), reads };
  }
  const values: (Value | undefined)[] = parts.map(() => null);
  return {
    keyOf(document) {
      for (let i = 0; i < parts.length; i++) values[i] = parts[i](document);
      return values as Value[];
    },
    idOf(key) {
      const id: Doc = new Map();
      for (const [i, value] of (key as (Value | undefined)[]).entries()) {
        if (value !== undefined) id.set(names[i], value);
      }
      return id;
    },
    reads,
  };
}

function compileGrouping(operand: Value, context: StageContext): { grouping: Grouping; reads: Fields } {
  const spec = requireDoc(operand, "The $group specification", 15947);
  const fields = Array.from(spec)
    .filter(([name]) => name !== "_id")
    .map(([name, field]) => compileAccumulatedField(parseAccumulatedField(name, field), context));
  const id = spec.get("_id");
  if (id === undefined) fail(15955, "A $group specification must include an _id");
  const { keyOf, idOf, reads } = compileKey(id, context);
  return {
    grouping: { keyOf, idOf, fields, collator: context.collator, merges: false },
    reads: unionOf(reads, ...fields.map((field) => field.fields)),
  };
}

/** The stage that finishes the output of `{ $_partialGroup: groupSpec }`. */
export function mergeStageOf(groupSpec: Doc): Doc {
  return stageSpec("$_mergeGroups", groupSpec);
}

export function parseGroup(operand: Value, context: StageContext): StageBody {
  const { grouping, reads } = compileGrouping(operand, context);
  return {
    run: (input, environment) => generate(wholeGroups(input, grouping, environment), input),
    needs: () => reads,
    split: () => ({ shardPart: [stageSpec("$_partialGroup", operand)], mergePart: [mergeStageOf(operand as Doc)] }),
  };
}

export function parsePartialGroup(operand: Value, context: StageContext): StageBody {
  const { grouping, reads } = compileGrouping(operand, context);
  return {
    run: (input, environment) => generate(partialGroups(input, grouping, environment), input),
    needs: () => reads,
  };
}

export function parseMergeGroups(operand: Value, context: StageContext): StageBody {
  const grouping = mergingOf(compileGrouping(operand, context).grouping);
  return { run: (input, environment) => generate(wholeGroups(input, grouping, environment), input) };
}

export function parseCount(name: Value, context: StageContext): StageBody {
  if (typeof name !== "string" || name === "") fail(40156, "The $count field must be a non-empty string");
  if (name[0] === "$") fail(40158, "The $count field cannot start with '$'");
  if (name.includes("\0")) fail(40159, "The $count field cannot contain a null byte");
  if (name.includes(".")) fail(40160, "The $count field cannot contain '.'");
  if (name === "_id") fail(9039800, "The $count field cannot be '_id'");
  const group = doc({ _id: null }).set(name, doc({ $sum: 1 }));
  return composite([stageSpec("$group", group), doc({ $project: { _id: false } })], context);
}

/** Whether it is a field path or an operator, which is what stages ask of a value to group by. */
export function isComputed(spec: Value): boolean {
  return (isDoc(spec) ? firstName(spec) : typeof spec === "string" ? spec : undefined)?.[0] === "$";
}

export function parseSortByCount(operand: Value, context: StageContext): StageBody {
  if (!isComputed(operand)) fail(40149, "$sortByCount takes a $-prefixed path or an expression");
  return composite([doc({ $group: { _id: operand, count: { $sum: 1 } } }), doc({ $sort: { count: -1 } })], context);
}
