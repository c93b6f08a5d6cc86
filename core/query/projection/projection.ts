import { fail } from "../../base/errors.ts";
import { type Doc, firstName, isDoc, isNumeric, isTruthy, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { compileExpression } from "../expression/expression.ts";
import type { Filter } from "../filter/filter.ts";
import { addFieldNames, parseFieldPath } from "../paths.ts";
import { compileElemMatch, compilePositional, compileSlice, type Finish } from "./array-operators.ts";
import { amend, type Compute, include, Tree } from "./tree.ts";

export interface Projection {
  readonly apply: (document: Doc) => Doc;
  /** The top-level fields that it reads; undefined when it may read any. */
  readonly fields: ReadonlySet<string> | undefined;
  /** Set when it only keeps, or only drops, these paths. `_id` is spelled out. */
  readonly plain?: { readonly include: boolean; readonly paths: string[] };
}

/** With a filter, the rules are `find`'s. Without one they are `$project`'s. */
export function compileProjection(spec: Doc, context: QueryContext, filter?: Filter): Projection {
  if (spec.size === 0 && !filter) fail(51272, "projection specification must have at least one field");
  const builder = new ProjectionBuilder(context, filter);
  for (const [path, value] of spec) builder.add(path, value);
  return builder.build();
}

export function compileAddFields(spec: Doc, context: QueryContext): Projection {
  const tree = new Tree(context.vacancies);
  const settings = Array.from(spec).flatMap(([path, value]) => settingsOf(parseFieldPath(path), value));
  const empties = settings.filter(isEmptyObject);
  for (const setting of settings) {
    if (givesWay(setting, isEmptyObject(setting) ? settings : empties, settings)) continue;
    const expression = compileExpression(setting.value, context);
    tree.add(setting.parts, (root) => expression.evaluate(root), 40176);
  }
  return { apply: applying(amend, tree, []), fields: undefined };
}

interface Setting {
  readonly parts: string[];
  readonly value: Value;
}

function settingsOf(parts: string[], value: Value): Setting[] {
  if (!isDoc(value) || value.size === 0 || firstName(value)?.startsWith("$")) return [{ parts, value }];
  return Array.from(value).flatMap(([name, inner]) => {
    if (name.includes(".")) fail(40183, `cannot use dotted field name '${name}' in a sub object`);
    return settingsOf([...parts, ...parseFieldPath(name)], inner);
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

function applying(project: typeof include, tree: Tree, finishes: readonly Finish[]): (document: Doc) => Doc {
  return (document) => {
    let result = project(tree, document, document);
    for (let i = 0; i < finishes.length; i++) result = finishes[i](result, document);
    return result;
  };
}

class ProjectionBuilder {
  /** Every path given, to find collisions before it is known whether the projection keeps or drops. */
  private readonly claimed = new Tree();
  private readonly leaves: { parts: string[]; role: "keep" | "drop" | Compute }[] = [];
  private readonly finishes: Finish[] = [];
  private readonly operators = new Set<"$" | "$slice" | "$elemMatch" | "$meta">();
  private reads: Set<string> | undefined = new Set();
  /** Undefined while nothing has decided it. `_id` and find's operators go with either kind. */
  private includes: boolean | undefined;

  constructor(
    private readonly context: QueryContext,
    private readonly filter: Filter | undefined,
  ) {}

  add(path: string, value: Value): void {
    if (path.includes(".$.")) fail(31394, `Positional projection may only be used at the end, as in a.b.$: ${path}`);
    if (path.endsWith(".$")) this.addPositional(parseFieldPath(path.slice(0, -2)), value);
    else if (isDoc(value)) this.addDocument(path, value);
    else if (isFlag(value)) this.addFlag(parseFieldPath(path), isTruthy(value));
    else this.addExpression(parseFieldPath(path), value);
  }

  build(): Projection {
    const includes = this.includes ?? this.includesByDefault();
    const idRole = includes && !this.claimed.entries.has("_id") ? [{ parts: ["_id"], role: "keep" as const }] : [];
    const leaves = [...idRole, ...this.leaves].filter(({ role }) => role !== (includes ? "drop" : "keep"));
    const tree = new Tree(this.context.vacancies);
    for (const { parts, role } of leaves) {
      tree.add(parts, typeof role === "function" ? role : true);
      if (role === "keep" || parts.length > 1) this.reads?.add(parts[0]);
    }
    const isPlain = !tree.computes && this.finishes.length === 0;
    return {
      apply: applying(includes ? include : amend, tree, this.finishes),
      fields: includes ? this.reads : undefined,
      plain: isPlain ? { include: includes, paths: leaves.map(({ parts }) => parts.join(".")) } : undefined,
    };
  }

  private includesByDefault(): boolean {
    const keepsId = this.leaves.some(({ parts, role }) => role === "keep" && parts.length === 1 && parts[0] === "_id");
    if (keepsId) return true;
    if (this.operators.has("$slice")) return false;
    return this.operators.has("$elemMatch") || (this.operators.has("$meta") && !this.filter);
  }

  private claim(parts: string[], role: "keep" | "drop" | Compute): void {
    this.claimed.add(parts, true);
    this.leaves.push({ parts, role });
  }

  private addFlag(parts: string[], keeps: boolean): void {
    this.claim(parts, keeps ? "keep" : "drop");
    const path = parts.join(".");
    if (path === "_id") return;
    if (keeps && this.includes === false) fail(31253, `Cannot do inclusion on field ${path} in exclusion projection`);
    if (!keeps && this.includes) fail(31254, `Cannot do exclusion on field ${path} in inclusion projection`);
    this.includes = keeps;
  }

  private addDocument(path: string, value: Doc): void {
    const parts = parseFieldPath(path);
    if (value.size === 0) fail(51270, `An empty sub-projection is not a valid value. Found one at path ${path}`);
    if (!isOperator(value)) {
      for (const [name, inner] of value) this.add(`${path}.${name}`, inner);
    } else if (!this.filter || value.size > 1 || !this.addFindOperator(parts, value)) {
      this.addExpression(parts, value);
    }
  }

  private addFindOperator(parts: string[], spec: Doc): boolean {
    const [[name, operand]] = spec;
    if (name === "$elemMatch") {
      if (parts.length > 1) fail(31275, "Cannot use $elemMatch projection on a nested field.");
      if (this.operators.has("$")) fail(31255, "Cannot specify positional operator and $elemMatch.");
      this.claim(parts, compileElemMatch(parts[0], operand, this.context));
      this.reads?.add(parts[0]);
      this.operators.add(name);
      return true;
    }
    const slice = name === "$slice" ? compileSlice(parts, operand) : undefined;
    if (!slice) return false;
    this.claim(parts, "keep");
    this.finishes.push(slice);
    this.operators.add("$slice");
    return true;
  }

  private addExpression(parts: string[], spec: Value): void {
    const expression = compileExpression(spec, this.context);
    if (isDoc(spec) && spec.has("$meta")) this.operators.add("$meta");
    else if (this.includes === false) fail(31252, "Cannot use expression other than $meta in exclusion projection");
    else this.includes = true;
    this.claim(parts, (root) => expression.evaluate(root));
    this.reads = addFieldNames(this.reads, expression.fields);
  }

  private addPositional(parts: string[], value: Value): void {
    if (!this.filter) fail(31324, "Cannot use positional projection in aggregation projection");
    if (!isFlag(value)) fail(31271, "positional projection cannot be used with an expression or sub object");
    if (!isTruthy(value)) fail(31395, "positional projection cannot be used with exclusion");
    if (this.operators.has("$")) fail(31276, "Cannot specify more than one positional projection per query.");
    if (this.operators.has("$elemMatch")) fail(31256, "Cannot specify positional operator and $elemMatch.");
    this.addFlag(parts, true);
    this.finishes.unshift(compilePositional(parts, this.filter));
    this.reads = addFieldNames(this.reads, this.filter.fields);
    this.operators.add("$");
  }
}

export function isFlag(value: Value): boolean {
  return typeof value === "boolean" || isNumeric(value);
}
