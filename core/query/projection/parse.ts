// From the text of a projection, or of `$addFields`, to its tree.
import { fail } from "../../base/errors.ts";
import { type Doc, firstName, isDoc, isNumeric, isTruthy, type Value } from "../../base/values.ts";
import { type Dependencies, dependenciesOf, noDependencies } from "../expression/analysis.ts";
import { parseExpression } from "../expression/parse.ts";
import type { Expression } from "../expression/tree.ts";
import type { Condition } from "../filter/condition.ts";
import { looseInteger } from "../filter/operands.ts";
import { parseRestrictedFilter } from "../filter/parse.ts";
import { parseSpecPath, splitPath } from "../paths.ts";
import { FieldTree } from "./tree.ts";

/** What a projection does at one dotted path. Only `find` has the last three. */
export type ProjectedField = { readonly path: string } & (
  | { readonly kind: "keep" | "drop" }
  | { readonly kind: "compute"; readonly expression: Expression }
  /** Keeps the elements from `skip`, which counts from the end if it is negative. */
  | { readonly kind: "slice"; readonly skip: number; readonly limit: number }
  | { readonly kind: "elemMatch"; readonly condition: Condition }
  | { readonly kind: "positional" }
);

/** An inclusion has no field to drop and spells out `_id`. The other kinds keep whatever they do not name. */
export interface ProjectionTree {
  readonly kind: "include" | "exclude" | "addFields";
  readonly fields: readonly ProjectedField[];
}

const KEEPING_KINDS = ["keep", "slice", "positional"];

/** The rules are `$project`'s, or with `isFind` they are `find`'s. */
export function parseProjection(text: Doc, isFind = false): ProjectionTree {
  if (text.size === 0 && !isFind) fail(51272, "projection specification must have at least one field");
  const parser = new ProjectionParser(isFind);
  for (const [path, value] of text) parser.add(path, value);
  return parser.finish();
}

export function parseAddFields(text: Doc): ProjectionTree {
  const claimed = new FieldTree();
  const settings = Array.from(text).flatMap(([path, value]) => settingsOf(parseSpecPath(path), value));
  const empties = settings.filter(isEmptyObject);
  const fields: ProjectedField[] = [];
  for (const setting of settings) {
    if (givesWay(setting, isEmptyObject(setting) ? settings : empties, settings)) continue;
    fields.push({ kind: "compute", path: setting.parts.join("."), expression: parseExpression(setting.value) });
    claimed.add(setting.parts, true, 40176);
  }
  return { kind: "addFields", fields };
}

/** Returns true if the projection only keeps, or only drops, stored fields. */
export function isPlainProjection({ kind, fields }: ProjectionTree): boolean {
  return kind !== "addFields" && fields.every((field) => field.kind === "keep" || field.kind === "drop");
}

/** Adds what the named fields depend on to `into`, and returns that. Fields that only pass through do not count. */
export function projectionDependencies({ fields }: ProjectionTree, into = noDependencies()): Dependencies {
  for (const field of fields) {
    if (field.kind === "drop") continue;
    // A nested field is set in each element of an array on its way.
    if (field.path.includes(".")) into.paths.add(field.path.slice(0, field.path.lastIndexOf(".") + 1));
    if (field.kind === "compute") dependenciesOf(field.expression, into);
    else into.paths.add(field.path);
  }
  return into;
}

interface Setting {
  readonly parts: string[];
  readonly value: Value;
}

function settingsOf(parts: string[], value: Value): Setting[] {
  if (!isDoc(value) || value.size === 0 || firstName(value)?.startsWith("$")) return [{ parts, value }];
  return Array.from(value).flatMap(([name, inner]) => {
    if (name.includes(".")) fail(40183, `cannot use dotted field name '${name}' in a sub object`);
    return settingsOf([...parts, ...parseSpecPath(name)], inner);
  });
}

/** An empty object collides with nothing: the deeper path wins, or else the later one. */
function givesWay(setting: Setting, rivals: readonly Setting[], all: readonly Setting[]): boolean {
  const { parts } = setting;
  return rivals.some(
    (other) =>
      other !== setting &&
      parts.every((part, i) => part === other.parts[i]) &&
      (other.parts.length > parts.length || all.indexOf(other) > all.indexOf(setting)),
  );
}

function isEmptyObject({ value }: Setting): boolean {
  return isDoc(value) && value.size === 0;
}

function isOperator(value: Doc): boolean {
  const name = firstName(value) ?? "";
  return name.startsWith("$") && name !== "$ref" && name !== "$id" && name !== "$db";
}

class ProjectionParser {
  /** Every path given, to find collisions before it is known whether the projection keeps or drops. */
  private readonly claimed = new FieldTree();
  private readonly fields: ProjectedField[] = [];
  private readonly operators = new Set<"$" | "$slice" | "$elemMatch" | "$meta">();
  /** This is undefined until a field decides the kind. `_id` and find's operators go with either kind. */
  private includes: boolean | undefined;

  constructor(private readonly isFind: boolean) {}

  add(path: string, value: Value): void {
    if (path.includes(".$.")) fail(31394, `Positional projection may only be used at the end, as in a.b.$: ${path}`);
    const isPositional = path.endsWith(".$");
    const named = isPositional ? path.slice(0, -2) : path;
    parseSpecPath(named);
    if (isPositional) this.addPositional(named, value);
    else if (isDoc(value)) this.addDocument(path, value);
    else if (isFlag(value)) this.addFlag(path, isTruthy(value) ? "keep" : "drop");
    else this.addExpression(path, value);
  }

  finish(): ProjectionTree {
    const includes = this.includes ?? this.includesByDefault();
    const fields = this.fields.filter(({ kind }) => kind !== (includes ? "drop" : "keep"));
    if (includes && !this.claimed.entries.has("_id")) fields.unshift({ kind: "keep", path: "_id" });
    return { kind: includes ? "include" : "exclude", fields };
  }

  private includesByDefault(): boolean {
    const keepsId = this.fields.some(({ kind, path }) => path === "_id" && KEEPING_KINDS.includes(kind));
    if (keepsId) return true;
    if (this.operators.has("$slice")) return false;
    return this.operators.has("$elemMatch") || (this.operators.has("$meta") && !this.isFind);
  }

  private claim(field: ProjectedField): void {
    this.claimed.add(splitPath(field.path), true);
    this.fields.push(field);
  }

  private addFlag(path: string, kind: "keep" | "drop" | "positional"): void {
    const keeps = kind !== "drop";
    this.claim({ kind, path });
    if (path === "_id") return;
    if (keeps && this.includes === false) fail(31253, `Cannot do inclusion on field ${path} in exclusion projection`);
    if (!keeps && this.includes) fail(31254, `Cannot do exclusion on field ${path} in inclusion projection`);
    this.includes = keeps;
  }

  private addDocument(path: string, value: Doc): void {
    if (value.size === 0) fail(51270, `An empty sub-projection is not a valid value. Found one at path ${path}`);
    if (!isOperator(value)) {
      for (const [name, inner] of value) this.add(`${path}.${name}`, inner);
    } else if (!this.isFind || value.size > 1 || !this.addFindOperator(path, value)) {
      this.addExpression(path, value);
    }
  }

  private addFindOperator(path: string, spec: Doc): boolean {
    const [[name, operand]] = spec;
    if (name === "$elemMatch") {
      if (path.includes(".")) fail(31275, "Cannot use $elemMatch projection on a nested field.");
      if (this.operators.has("$")) fail(31255, "Cannot specify positional operator and $elemMatch.");
      if (!isDoc(operand)) fail(31274, "elemMatch: Invalid argument, object required");
      this.claim({ kind: "elemMatch", path, condition: parseRestrictedFilter(new Map([[path, spec]])) });
      this.operators.add(name);
      return true;
    }
    const slice = name === "$slice" ? parseSlice(operand) : undefined;
    if (!slice) return false;
    this.claim({ kind: "slice", path, ...slice });
    this.operators.add("$slice");
    return true;
  }

  private addExpression(path: string, spec: Value): void {
    const expression = parseExpression(spec);
    if (isDoc(spec) && spec.has("$meta")) this.operators.add("$meta");
    else if (this.includes === false) fail(31252, "Cannot use expression other than $meta in exclusion projection");
    else this.includes = true;
    this.claim({ kind: "compute", path, expression });
  }

  private addPositional(path: string, value: Value): void {
    if (!this.isFind) fail(31324, "Cannot use positional projection in aggregation projection");
    if (!isFlag(value)) fail(31271, "positional projection cannot be used with an expression or sub object");
    if (!isTruthy(value)) fail(31395, "positional projection cannot be used with exclusion");
    if (this.operators.has("$")) fail(31276, "Cannot specify more than one positional projection per query.");
    if (this.operators.has("$elemMatch")) fail(31256, "Cannot specify positional operator and $elemMatch.");
    this.addFlag(path, "positional");
    this.operators.add("$");
  }
}

/** Returns undefined when the operand is not in find's form, and so may be the aggregation operator's. */
function parseSlice(operand: Value): { skip: number; limit: number } | undefined {
  if (isNumeric(operand)) {
    const count = looseInteger(operand);
    return count < 0 ? { skip: count, limit: Infinity } : { skip: 0, limit: count };
  }
  if (!Array.isArray(operand) || operand.length !== 2 || !operand.every(isNumeric)) return undefined;
  const [skip, limit] = operand.map(looseInteger);
  return limit > 0 ? { skip, limit } : fail(28724, "$slice limit must be positive");
}

export function isFlag(value: Value): boolean {
  return typeof value === "boolean" || isNumeric(value);
}
