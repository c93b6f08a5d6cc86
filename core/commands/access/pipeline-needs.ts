// What a pipeline needs, for each collection and each piece of the server's state that it reaches at any depth.

import { fail } from "../../base/errors.ts";
import { isTruthy } from "../../base/values.ts";
import { databaseOf } from "../../cluster/config/namespace.ts";
import type { Need } from "../../cluster/router/client.ts";
import { fullNamespace } from "../../query/pipeline/options.ts";
import { type Pipeline, type Stage, subPipelinesOf } from "../../query/pipeline/stage.ts";
import { ANY_ACTION, EVERY_DATABASE, needsOn } from "./privileges.ts";

type SourceRule = (ns: string, option: (name: string) => boolean) => Need[];

/** The stages that make their own input, in place of reading the collection. */
const SOURCES = new Map(
  Object.entries<SourceRule>({
    $documents: () => [],
    $collStats: (ns) => needsOn(ns, "collStats"),
    $indexStats: (ns) => needsOn(ns, "indexStats"),
    $planCacheStats: (ns) => needsOn(ns, "planCacheRead"),
    $currentOp: (_ns, option) => (option("allUsers") ? [{ action: "inprog" }] : []),
    $listSessions: () => [{ action: "listSessions" }],
    $listLocalSessions: () => [{ action: "listSessions" }],
    $shardedDataDistribution: () => [{ action: "shardedDataDistribution" }],
    $listClusterCatalog: () => [{ action: "listClusterCatalog" }],
    $changeStream: (ns, option) => [
      ...needsOn(option("allChangesForCluster") ? EVERY_DATABASE : ns, "changeStream", "find"),
      ...(option("allowToRunOnSystemNS") ? [{ action: ANY_ACTION }] : []),
    ],
  }),
);

const MAX_DATABASES = 4;
const WRITERS = new Map([
  ["$out", ["insert", "remove"]],
  ["$merge", ["insert", "update"]],
]);

interface Place {
  readonly ns: string;
  /** The databases of this pipeline and of those around it. A bare collection name is checked in each. */
  readonly databases: readonly string[];
  readonly bypassesValidation: boolean;
}

function stageNeeds(stage: Stage, place: Place): Need[] {
  const source = SOURCES.get(stage.name);
  if (source) return source(place.ns, (name) => "options" in stage && isTruthy(stage.options.get(name)));
  const collection = "collection" in stage && stage.collection;
  const named = collection ? place.databases.map((db) => fullNamespace(collection, db)) : [];
  const writes = WRITERS.get(stage.name);
  const actions = writes && place.bypassesValidation ? [...writes, "bypassDocumentValidation"] : (writes ?? ["find"]);
  const ns = named.at(-1) ?? place.ns;
  const inner = { ...place, ns, databases: [...new Set([...place.databases, databaseOf(ns)])] };
  if (inner.databases.length > MAX_DATABASES) fail("BadValue", `Sub-pipelines nest in over ${MAX_DATABASES} databases`);
  return [
    ...named.flatMap((each) => needsOn(each, ...actions)),
    ...subPipelinesOf(stage)
      .flat()
      .flatMap((each) => stageNeeds(each, inner)),
  ];
}

/** Returns what the stages need, apart from their input. */
export function stagesNeeds(pipeline: Pipeline, ns: string, bypassesValidation = false): Need[] {
  return pipeline.flatMap((stage) => stageNeeds(stage, { ns, databases: [databaseOf(ns)], bypassesValidation }));
}

/** `ns` is a collection, or a database for `{ aggregate: 1 }`. There, an unknown first stage is for root alone. */
export function pipelineNeeds(pipeline: Pipeline, ns: string, bypassesValidation: boolean): Need[] {
  const input = ns.includes(".") ? { action: "find", on: ns } : { action: ANY_ACTION };
  return [...(SOURCES.has(pipeline[0]?.name) ? [] : [input]), ...stagesNeeds(pipeline, ns, bypassesValidation)];
}
