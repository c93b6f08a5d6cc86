// The dotted paths that a pipeline reads of its input, so that wide objects need not be decoded whole. It goes by the
// stages' text and errs toward too many. A path that ends with a dot needs only the arrays and objects on its way.
import { type Doc, firstName, isDoc, isTruthy, type Value } from "../../base/values.ts";
import { firstPart, positionOf } from "../paths.ts";
import { isFlag } from "../projection/projection.ts";
import { neededFields, type Pipeline } from "./stage.ts";
import { isNested } from "./stages/reshaping.ts";
import { readUnwinding } from "./stages/unwind.ts";

/** Their output holds nothing of their input but what their expressions name. */
const REBUILDING_STAGES = new Set([
  ...["$group", "$_partialGroup", "$count", "$sortByCount", "$bucket", "$bucketAuto"],
  ...["$replaceRoot", "$replaceWith"],
]);
const PASSING_STAGES = new Set(["$skip", "$limit", "$sample", "$unset"]);
/** Below this depth, objects are kept whole. */
const MAX_PARTS = 16;
const WHOLE_DOCUMENT = /^\$\$(ROOT|CURRENT)(\.|$)/;

class PathReader {
  readonly paths = new Set<string>();
  readsAll = false;

  stages(specs: readonly Doc[]): void {
    if (!specs.some((spec) => this.stage(firstName(spec) ?? "", spec.values().next().value ?? null))) {
      this.readsAll = true;
    }
  }

  /** Whether later stages see nothing more of the input. */
  private stage(name: string, operand: Value): boolean {
    if (name === "$match") this.filter(operand as Doc);
    else if (name === "$sort") for (const path of (operand as Doc).keys()) this.queryPath(path);
    else if (name === "$unwind") this.paths.add(`${readUnwinding(operand).path.join(".")}.`);
    else if (name === "$set" || name === "$addFields") this.fields(operand as Doc, "", false);
    else if (name === "$project") return this.project(operand as Doc);
    else if (name === "$facet") for (const facet of (operand as Doc).values()) this.stages(facet as Doc[]);
    else if (REBUILDING_STAGES.has(name)) this.expression(operand);
    else if (!PASSING_STAGES.has(name)) this.readsAll = true;
    return name === "$facet" || REBUILDING_STAGES.has(name);
  }

  private project(spec: Doc): boolean {
    const drops = (value: Value): boolean =>
      isNested(value) ? [...value.values()].every(drops) : isFlag(value) && !isTruthy(value);
    const others = [...spec].filter(([name]) => name !== "_id").map(([, value]) => value);
    if ((others.length > 0 ? others : [...spec.values()]).every(drops)) return false;
    if (!spec.has("_id")) this.paths.add("_id");
    this.fields(spec, "", true);
    return true;
  }

  private fields(spec: Doc, prefix: string, hasFlags: boolean): void {
    for (const [name, value] of spec) {
      const path = prefix + name;
      // A nested field is set in each element of an array on its way.
      if (path.includes(".")) this.paths.add(path.slice(0, path.lastIndexOf(".") + 1));
      if (isNested(value)) this.fields(value, `${path}.`, hasFlags);
      else if (!hasFlags || !isFlag(value)) this.expression(value);
      else if (isTruthy(value)) this.paths.add(path);
    }
  }

  private filter(spec: Doc): void {
    for (const [name, operand] of spec) {
      if (name === "$expr") this.expression(operand);
      else if (["$and", "$or", "$nor"].includes(name)) for (const clause of operand as Doc[]) this.filter(clause);
      else if (name.startsWith("$")) this.readsAll = true;
      else this.queryPath(name);
    }
  }

  /** In a filter or a sort, a number may pick an element. */
  private queryPath(path: string): void {
    const parts = path.split(".");
    const end = parts.findIndex((part, depth) => depth > 0 && (part === "" || positionOf(part) >= 0));
    this.paths.add(end < 0 ? path : parts.slice(0, end).join("."));
  }

  private expression(spec: Value): void {
    if (isDoc(spec) && (spec.has("$literal") || spec.has("$const"))) return;
    if (Array.isArray(spec) || isDoc(spec)) {
      if (isDoc(spec) && spec.has("$getField")) this.readsAll = true;
      const sortBy = isDoc(spec) ? spec.get("sortBy") : undefined;
      if (isDoc(sortBy)) this.stage("$sort", sortBy);
      for (const inner of spec.values()) this.expression(inner);
    } else if (typeof spec === "string" && WHOLE_DOCUMENT.test(spec)) {
      if (spec.includes(".")) this.paths.add(spec.slice(spec.indexOf(".") + 1));
      else this.readsAll = true;
    } else if (typeof spec === "string" && /^\$[^$]/.test(spec)) this.paths.add(spec.slice(1));
  }
}

/** None lies inside another. Undefined if the pipeline may read anything. */
export function pathsReadBy({ specs, stages }: Pipeline): string[] | undefined {
  const reader = new PathReader();
  reader.stages(specs);
  const paths = new Set(Array.from(reader.paths, (path) => path.split(".", MAX_PARTS).join(".")));
  const isInside = (path: string): boolean =>
    Array.from(path.matchAll(/\./g)).some(({ index }) => paths.has(path.slice(0, index)));
  // The stages know their top-level fields, so an operator that names one in a way of its own cannot lose it.
  const tops = new Set(Array.from(paths, firstPart));
  const fields = neededFields(stages);
  if (reader.readsAll || !fields) return undefined;
  return [...[...paths].filter((path) => !isInside(path)), ...[...fields].filter((field) => !tops.has(field))];
}
