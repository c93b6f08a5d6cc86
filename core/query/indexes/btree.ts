import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isTruthy } from "../../base/values.ts";
import { type Access, type AccessRequest, accessesWithin, layoutOf } from "../plan/access.ts";
import { boundFields } from "../plan/index-bounds.ts";
import type { PlannedIndex } from "../plan/plan.ts";
import type { IndexDefinition } from "./definition.ts";
import { type Row, rowsOf } from "./rows.ts";

export function checkHashedSpec(spec: Doc): void {
  const pattern = spec.get("key") as Doc;
  const count = [...pattern.values()].filter((value) => value === "hashed").length;
  if (count > 1) fail(31303, `An index can have only one hashed field, but ${formatValue(pattern)} has ${count}`);
  if (isTruthy(spec.get("unique"))) fail(16764, "A hashed index cannot be unique. Use a regular index");
}

export function btreeRows({ fields, sparse }: IndexDefinition, document: Doc, arrayPaths: Set<string>): Row[] {
  const rows = rowsOf(fields, document, arrayPaths);
  if (arrayPaths.size > 0 && fields.some(({ hashed }) => hashed)) {
    fail(16766, `Hashed indexes do not support array values, and there is one at '${[...arrayPaths][0]}'`);
  }
  return sparse ? rows.filter((row) => row.some((value) => value !== undefined)) : rows;
}

export function btreeAccesses(index: PlannedIndex, request: AccessRequest): Access[] {
  const { definition } = index;
  if (!request.hinted && !isRelevant(definition, request)) return [];
  const layout = layoutOf(index, request.collator);
  const bounds = boundFields(layout, request.conjunction.predicates);
  if (!request.hinted && definition.sparse && !bounds.some(({ present }) => present)) return [];
  return accessesWithin(index, layout, bounds, request, true);
}

function isRelevant({ fields }: IndexDefinition, { conjunction, sort }: AccessRequest): boolean {
  const { path } = fields[0];
  return conjunction.predicates.some((predicate) => predicate.path === path) || sort?.fields[0].path === path;
}
