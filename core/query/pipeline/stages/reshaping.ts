// Stages that turn each document into one other.
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, firstName, isDoc, typeName, type Value } from "../../../base/values.ts";
import { compileExpression } from "../../expression/expression.ts";
import { firstPart } from "../../paths.ts";
import { compileAddFields, compileProjection } from "../../projection/projection.ts";
import { Options, requireDoc } from "../options.ts";
import { mapDocuments } from "../source.ts";
import { type Fields, type StageBody, type StageContext, unionOf } from "../stage.ts";

function reshaping(change: (document: Doc) => Doc, traits: Pick<StageBody, "needs" | "keeps">): StageBody {
  return {
    run: (input) => mapDocuments(input, change),
    change,
    oneToOne: true,
    distributes: true,
    ...traits,
  };
}

function topLevelNames(paths: Iterable<string>): Set<string> {
  return new Set(Array.from(paths, firstPart));
}

export function parseProject(operand: Value, context: StageContext): StageBody {
  const spec = requireDoc(operand, "The $project specification", 15969);
  if (spec.size === 0) fail(51272, "The $project specification must have at least one field");
  const projection = compileProjection(spec, context);
  const change = projection.apply;
  const { plain } = projection;
  if (plain && !plain.include) {
    const dropped = topLevelNames(plain.paths);
    return reshaping(change, { needs: (after) => after, keeps: (field) => !dropped.has(field) });
  }
  const keepsId = !topLevelNames(spec.keys()).has("_id");
  const isIncluded = (value: Value | undefined): boolean => value === true || value === 1;
  return reshaping(change, {
    needs: () => projection.fields,
    keeps: (field) => isIncluded(spec.get(field)) || (field === "_id" && keepsId),
  });
}

export function parseUnset(operand: Value, context: StageContext): StageBody {
  const paths = typeof operand === "string" ? [operand] : operand;
  if (!Array.isArray(paths)) fail(31002, `$unset takes a string or an array, but found ${typeName(operand)}`);
  if (paths.length === 0) fail(31119, "$unset must name at least one field");
  const spec: Doc = new Map();
  for (const path of paths) {
    if (typeof path !== "string") fail(31120, `$unset takes only strings, but found ${typeName(path)}`);
    if (spec.has(path)) fail(31250, `Invalid $unset: path collision at ${path}`);
    spec.set(path, false);
  }
  return parseProject(spec, context);
}

/** Whether it is an object of fields to set, as against an expression. */
export function isNested(spec: Value | undefined): spec is Doc {
  return isDoc(spec) && !/^\$(?!(ref|id|db)$)/.test(firstName(spec) ?? "");
}

/** The fields that the expressions in an `$addFields` specification read. */
function fieldsReadBy(spec: Value, context: StageContext): Fields {
  if (!isNested(spec)) return compileExpression(spec, context).fields;
  return unionOf(...Array.from(spec.values(), (field) => fieldsReadBy(field, context)));
}

export function parseAddFields(operand: Value, context: StageContext): StageBody {
  const spec = requireDoc(operand, "The $addFields or $set specification", 40272);
  const projection = compileAddFields(spec, context);
  const changed = topLevelNames(spec.keys());
  // A field that is set whole is not needed of the input.
  const survives = (field: string): boolean => !spec.has(field) || isNested(spec.get(field));
  return reshaping(projection.apply, {
    needs: (after) => after && unionOf(Array.from(after).filter(survives), fieldsReadBy(spec, context)),
    keeps: (field) => !changed.has(field),
  });
}

export function parseReplaceWith(operand: Value, context: StageContext): StageBody {
  const { evaluate, fields } = compileExpression(operand, context);
  const change = (document: Doc): Doc => {
    const root = evaluate(document);
    if (!isDoc(root)) fail(40228, `The new root must be an object, but is ${formatValue(root)}`);
    return root;
  };
  return reshaping(change, { needs: () => fields });
}

export function parseReplaceRoot(operand: Value, context: StageContext): StageBody {
  const options = new Options("$replaceRoot", requireDoc(operand, "The $replaceRoot specification", 40229), [
    "newRoot",
  ]);
  return parseReplaceWith(options.required("newRoot"), context);
}
