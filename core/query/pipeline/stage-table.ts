// Every stage, by kind and by name.
import { unsupported } from "../../base/errors.ts";
import { lazy } from "../../base/lazy.ts";
import { NEAR_FIELDS } from "../geo/stage.ts";
import type { StageDefinition, StageParser } from "./definition.ts";
import type { Stage, StageOf } from "./stage.ts";
import { BUCKET_AUTO, parseBucket } from "./stages/bucket.ts";
import { FACET } from "./stages/facet.ts";
import { MATCH } from "./stages/filtering.ts";
import { DENSIFY, parseFill } from "./stages/gaps.ts";
import { GRAPH_LOOKUP } from "./stages/graph-lookup.ts";
import { GROUP } from "./stages/group.ts";
import { LOOKUP } from "./stages/lookup.ts";
import { MERGE, OUT } from "./stages/output.ts";
import { REDACT } from "./stages/redact.ts";
import { PROJECT, REPLACE_ROOT } from "./stages/reshaping.ts";
import { LIMIT, SAMPLE, SKIP, SORT } from "./stages/sort.ts";
import { CHANGE_STREAM, DOCUMENTS, SERVER_STATE, UNION_WITH } from "./stages/sources.ts";
import { UNWIND } from "./stages/unwind.ts";
import { WINDOW } from "./window/stage.ts";

const DEFINITIONS: { readonly [Kind in Stage["kind"]]: StageDefinition<StageOf<Kind>> } = {
  bucketAuto: BUCKET_AUTO,
  changeStream: CHANGE_STREAM,
  densify: DENSIFY,
  documents: DOCUMENTS,
  facet: FACET,
  graphLookup: GRAPH_LOOKUP,
  group: GROUP,
  limit: LIMIT,
  lookup: LOOKUP,
  match: MATCH,
  merge: MERGE,
  nearFields: NEAR_FIELDS,
  out: OUT,
  project: PROJECT,
  redact: REDACT,
  replaceRoot: REPLACE_ROOT,
  sample: SAMPLE,
  serverState: SERVER_STATE,
  skip: SKIP,
  sort: SORT,
  unionWith: UNION_WITH,
  unwind: UNWIND,
  window: WINDOW,
};

/** MongoDB has these stages, and Shardlite does not. */
const UNSUPPORTED_STAGES = [
  "$listCatalog",
  "$listSampledQueries",
  "$listSearchIndexes",
  "$querySettings",
  "$queryStats",
  "$rankFusion",
  "$score",
  "$scoreFusion",
  "$search",
  "$searchMeta",
  "$vectorSearch",
];

export const stageParsers = lazy(
  (): ReadonlyMap<string, StageParser> =>
    new Map<string, StageParser>([
      ...UNSUPPORTED_STAGES.map((name) => [name, () => unsupported(`the ${name} stage`)] as const),
      ...Object.values(DEFINITIONS).flatMap(({ parsers }) => Object.entries(parsers)),
      ["$bucket", parseBucket],
      ["$fill", parseFill],
    ]),
);

export function definitionOf(stage: Stage): StageDefinition {
  return DEFINITIONS[stage.kind];
}
