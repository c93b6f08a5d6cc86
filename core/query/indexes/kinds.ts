// The kinds of index. All that differs between them is in one row of `INDEX_KINDS`: a new kind is a new row.

import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import type { Key } from "../../base/keys.ts";
import { type Doc, isTruthy, type Value } from "../../base/values.ts";
import { geoAccesses, planNear } from "../geo/access.ts";
import { completePlaneSpec, completeSphereSpec, describeCell, encodeCell, geoRows } from "../geo/index-kinds.ts";
import {
  type Access,
  type AccessRequest,
  accessesWithin,
  keyLayoutOf,
  readsOnlyGroups,
  type SearchPlanner,
} from "../plan/access.ts";
import { ignoresMissing, leadsGroups } from "../plan/distinct-scan.ts";
import { boundFields } from "../plan/index-bounds.ts";
import type { PlannedIndex } from "../plan/plan.ts";
import { planText, textAccesses } from "../text/plan.ts";
import { completeTextSpec, isTextField } from "../text/spec.ts";
import { describeScore, encodeTextField, textRows } from "../text/text-index.ts";
import { type IndexDefinition, type IndexField, type IndexKindName, isWildcardPath } from "./definition.ts";
import { type Row, rowsOf } from "./rows.ts";
import * as wildcard from "./wildcard.ts";

export interface IndexKind {
  /** Returns whether the kind gives a meaning to a field of the key pattern that others refuse, such as a wildcard. */
  ownsField?(path: string, value: Value): boolean;
  /** An option that no other kind takes. */
  readonly ownOption?: string;
  /** Checks the kind's own rules and brings `spec` to its stored form. Its common options have been read from `given`. */
  completeSpec?(spec: Doc, given: Doc): void;
  /** Returns what else, beside the common options, tells two indexes with one key pattern apart. */
  identity?(definition: IndexDefinition): Value;
  readonly isOnePerCollection?: boolean;

  /** True if a key is just the fields' values in order. The engine can make such keys, and they can sort and cover. */
  readonly hasPlainKeys?: boolean;
  /** True if the keys may depend on fields that the key pattern does not name. */
  readonly readsAnyField?: boolean;
  /** True if `returnKey` shows nothing of the keys. */
  readonly hidesKeys?: boolean;
  /** Returns the values of each of the document's keys, and adds the paths at which it has arrays to `arrayPaths`. */
  rows(definition: IndexDefinition, document: Doc, arrayPaths: Set<string>, maxBytes?: number): Row[];
  /** Returns a field's part of a key, or undefined for an ordinary field, whose part is its value. */
  encodeField?(field: IndexField, value: Value, definition: IndexDefinition): Key | undefined;
  /** Returns the names and values that such a part is shown as, or undefined for its path and value. */
  describeField?(field: IndexField, value: Value, definition: IndexDefinition): [string, Value][] | undefined;

  /** Returns the useful ways to read ranges of the index. They compete with those of other indexes. */
  accesses(index: PlannedIndex, request: AccessRequest): Access[];
  /** Plans the queries with an operator that needs an index of this kind. */
  readonly planSearch?: SearchPlanner;
  /** Returns the key pattern that `explain` shows for a scan with these bounds, if it is not the index's own. */
  scannedPattern?(definition: IndexDefinition, bounds: Doc): Doc;
}

const BTREE: IndexKind = { hasPlainKeys: true, rows: btreeRows, accesses: btreeAccesses };
const GEO: IndexKind = {
  rows: geoRows,
  encodeField: encodeCell,
  describeField: describeCell,
  accesses: geoAccesses,
  planSearch: planNear,
};

export const INDEX_KINDS: Readonly<Record<IndexKindName, IndexKind>> = {
  btree: BTREE,
  hashed: { ...BTREE, completeSpec: checkHashedSpec },
  wildcard: {
    ownsField: isWildcardPath,
    ownOption: "wildcardProjection",
    completeSpec: wildcard.checkWildcardSpec,
    identity: wildcard.wildcardIdentity,
    readsAnyField: true,
    rows: wildcard.wildcardRows,
    encodeField: wildcard.encodeLeaf,
    describeField: wildcard.describeLeaf,
    accesses: wildcard.wildcardAccesses,
    scannedPattern: wildcard.scannedWildcardPattern,
  },
  text: {
    ownsField: isTextField,
    ownOption: "weights",
    completeSpec: completeTextSpec,
    isOnePerCollection: true,
    readsAnyField: true,
    hidesKeys: true,
    rows: textRows,
    encodeField: encodeTextField,
    describeField: describeScore,
    accesses: textAccesses,
    planSearch: planText,
  },
  "2d": { ...GEO, completeSpec: completePlaneSpec },
  "2dsphere": { ...GEO, completeSpec: completeSphereSpec },
};

function checkHashedSpec(spec: Doc): void {
  const pattern = spec.get("key") as Doc;
  const count = [...pattern.values()].filter((value) => value === "hashed").length;
  if (count > 1) fail(31303, `An index can have only one hashed field, but ${formatValue(pattern)} has ${count}`);
  if (isTruthy(spec.get("unique"))) fail(16764, "A hashed index cannot be unique. Use a regular index");
}

function btreeRows({ fields, sparse }: IndexDefinition, document: Doc, arrayPaths: Set<string>): Row[] {
  const rows = rowsOf(fields, document, arrayPaths);
  if (arrayPaths.size > 0 && fields.some(({ hashed }) => hashed)) {
    fail(16766, `Hashed indexes do not support array values, and there is one at '${[...arrayPaths][0]}'`);
  }
  return sparse ? rows.filter((row) => row.some((value) => value !== undefined)) : rows;
}

function btreeAccesses(index: PlannedIndex, request: AccessRequest): Access[] {
  const { definition } = index;
  const isAskedFor = request.hinted || isRelevant(definition, request);
  if (!isAskedFor && !leadsGroups(definition, request.ends)) return [];
  const layout = keyLayoutOf(index, request.collator);
  const bounds = boundFields(layout, request.conjunction.predicates);
  const lacksMatches = definition.sparse && !request.hinted && !bounds.some(({ present }) => present);
  if (lacksMatches && !ignoresMissing(definition, request.ends)) return [];
  const accesses = accessesWithin(index, layout, bounds, request, true);
  return isAskedFor && !lacksMatches ? accesses : accesses.filter(readsOnlyGroups);
}

function isRelevant({ fields }: IndexDefinition, { conjunction, sort }: AccessRequest): boolean {
  const { path } = fields[0];
  return conjunction.predicates.some((predicate) => predicate.path === path) || sort?.fields[0].path === path;
}
