// Every stage, by name.

import { fail, unsupported } from "../../base/errors.ts";
import { lazy } from "../../base/lazy.ts";
import type { Doc } from "../../base/values.ts";
import { parseGeoNear, parseNearFields } from "../geo/stage.ts";
import type { Stage, StageContext, StageParser } from "./stage.ts";
import { parseBucket, parseBucketAuto } from "./stages/bucket.ts";
import { parseDensify } from "./stages/densify.ts";
import { parseFacet } from "./stages/facet.ts";
import { parseFill } from "./stages/fill.ts";
import { parseLimit, parseMatch, parseRedact, parseSkip } from "./stages/filtering.ts";
import { parseGraphLookup } from "./stages/graph-lookup.ts";
import { parseCount, parseGroup, parseMergeGroups, parsePartialGroup, parseSortByCount } from "./stages/group.ts";
import { parseLookup } from "./stages/lookup.ts";
import { parseMerge } from "./stages/merge.ts";
import { parseOut } from "./stages/out.ts";
import { parseAddFields, parseProject, parseReplaceRoot, parseReplaceWith, parseUnset } from "./stages/reshaping.ts";
import { parseSample, parseSort } from "./stages/sort.ts";
import { parseDocuments, parseUnionWith, serverStateStage } from "./stages/sources.ts";
import { parseUnwind } from "./stages/unwind.ts";
import { parseSetWindowFields } from "./window/stage.ts";

const SERVER_STATE_STAGES = [
  "$collStats",
  "$currentOp",
  "$indexStats",
  "$listLocalSessions",
  "$listSessions",
  "$planCacheStats",
  "$shardedDataDistribution",
  "$listClusterCatalog",
];

/** MongoDB has these, and Shardlite does not. */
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

const stages = lazy(
  (): ReadonlyMap<string, StageParser> =>
    new Map<string, StageParser>([
      ...UNSUPPORTED_STAGES.map((name) => [name, () => unsupported(`the ${name} stage`)] as const),
      ...SERVER_STATE_STAGES.map((name) => [name, serverStateStage(name)] as const),
      ["$addFields", parseAddFields],
      ["$bucket", parseBucket],
      ["$bucketAuto", parseBucketAuto],
      // The router takes these off a change stream's pipeline.
      ["$changeStream", () => fail(40602, "$changeStream is only valid as the first stage of an aggregate command")],
      ["$changeStreamSplitLargeEvent", () => fail(20, "$changeStreamSplitLargeEvent can only follow $changeStream")],
      ["$count", parseCount],
      ["$densify", parseDensify],
      ["$documents", parseDocuments],
      ["$facet", parseFacet],
      ["$fill", parseFill],
      ["$geoNear", parseGeoNear],
      ["$graphLookup", parseGraphLookup],
      ["$group", parseGroup],
      ["$limit", parseLimit],
      ["$lookup", parseLookup],
      ["$match", parseMatch],
      ["$merge", parseMerge],
      ["$out", parseOut],
      ["$project", parseProject],
      ["$redact", parseRedact],
      ["$replaceRoot", parseReplaceRoot],
      ["$replaceWith", parseReplaceWith],
      ["$sample", parseSample],
      ["$set", parseAddFields],
      ["$setWindowFields", parseSetWindowFields],
      ["$skip", parseSkip],
      ["$sort", parseSort],
      ["$sortByCount", parseSortByCount],
      ["$unionWith", parseUnionWith],
      ["$unset", parseUnset],
      ["$unwind", parseUnwind],
      // The halves of a split pipeline.
      ["$_mergeGroups", parseMergeGroups],
      ["$_nearFields", parseNearFields],
      ["$_partialGroup", parsePartialGroup],
    ]),
);

export function parseStage(spec: Doc, context: StageContext): Stage {
  if (!(spec instanceof Map)) fail("TypeMismatch", "Each element of the 'pipeline' array must be an object");
  if (spec.size !== 1) fail(40323, "A pipeline stage specification object must contain exactly one field");
  const [[name, operand]] = spec;
  const parse = stages().get(name) ?? fail(40324, `Unrecognized pipeline stage name: '${name}'`);
  return { ...parse(operand, context), name, operand };
}
