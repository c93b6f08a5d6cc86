// What a pipeline needs, for each collection and each piece of the server's state that it reaches at any depth.
import { fail } from "../../base/errors.ts";
import { firstName, isDoc, isTruthy, type Value } from "../../base/values.ts";
import { databaseOf } from "../../cluster/config/namespace.ts";
import type { Need } from "../../cluster/router/client.ts";
import { namedBy, subPipelinesOf } from "../../query/pipeline/namespaces.ts";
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

function stageNeeds(stage: string, operand: Value, place: Place): Need[] {
  const source = SOURCES.get(stage);
  if (source) return source(place.ns, (name) => isDoc(operand) && isTruthy(operand.get(name)));
  const named = place.databases.flatMap((db) => namedBy(stage, operand, db) ?? []);
  const writes = WRITERS.get(stage);
  const actions = writes && place.bypassesValidation ? [...writes, "bypassDocumentValidation"] : (writes ?? ["find"]);
  const ns = named.at(-1) ?? place.ns;
  const inner = { ...place, ns, databases: [...new Set([...place.databases, databaseOf(ns)])] };
  if (inner.databases.length > MAX_DATABASES) fail("BadValue", `Sub-pipelines nest in over ${MAX_DATABASES} databases`);
  return [
    ...named.flatMap((each) => needsOn(each, ...actions)),
    ...subPipelinesOf(stage, operand).flatMap((specs) => needsAt(specs, inner)),
  ];
}

function needsAt(specs: Value | undefined, place: Place): Need[] {
  const stages = (Array.isArray(specs) ? specs : []).filter(isDoc).flatMap((spec) => [...spec]);
  return stages.flatMap(([stage, operand]) => stageNeeds(stage, operand, place));
}

/** What the stages need, apart from their input. */
export function stagesNeeds(specs: Value | undefined, ns: string, bypassesValidation = false): Need[] {
  return needsAt(specs, { ns, databases: [databaseOf(ns)], bypassesValidation });
}

/** `ns` is a collection, or a database for `{ aggregate: 1 }`. There, an unknown first stage is for root alone. */
export function pipelineNeeds(specs: Value | undefined, ns: string, bypassesValidation: boolean): Need[] {
  const first = Array.isArray(specs) && isDoc(specs[0]) ? firstName(specs[0]) : undefined;
  const input = ns.includes(".") ? { action: "find", on: ns } : { action: ANY_ACTION };
  return [...(SOURCES.has(first ?? "") ? [] : [input]), ...stagesNeeds(specs, ns, bypassesValidation)];
}
