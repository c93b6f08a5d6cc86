// Version 1 of MongoDB's stable API. With `apiStrict`, a client asks to be refused whatever lies outside it.

import { fail } from "../base/errors.ts";
import { documentsAt } from "../base/field-values.ts";
import { type Doc, firstName, isDoc, type Value } from "../base/values.ts";
import { stageDependencies } from "../query/pipeline/analysis.ts";
import { parsePipeline } from "../query/pipeline/parse.ts";
import { allStages, type Pipeline, type Stage } from "../query/pipeline/stage.ts";

/** The commands of the stable API, each with the fields that it leaves out. */
const COMMANDS: ReadonlyMap<string, readonly string[]> = new Map([
  ...`abortTransaction authenticate bulkWrite collMod commitTransaction count createIndexes delete drop dropDatabase
    dropIndexes endSessions explain findAndModify findandmodify getMore hello insert killCursors listCollections
    listDatabases listIndexes ping refreshSessions renameCollection saslContinue saslStart update`
    .split(/\s+/)
    .map((name): [string, string[]] => [name, []]),
  ["aggregate", ["explain"]],
  ["create", ["capped", "size", "max", "storageEngine", "indexOptionDefaults"]],
  ["find", ["awaitData", "max", "min", "noCursorTimeout", "oplogReplay", "returnKey", "showRecordId", "tailable"]],
]);
const UNSTABLE_STAGES = ["$currentOp", "$indexStats", "$listLocalSessions", "$listSessions", "$planCacheStats"];

/** Checks a command that has `apiStrict` or `apiDeprecationErrors`. */
export function checkStableApi(body: Doc): void {
  if (!body.has("apiVersion"))
    fail(4886600, "Provided apiStrict and/or apiDeprecationErrors without passing apiVersion");
  if (body.get("apiStrict") !== true) return;
  refuse(unstablePart(body));
  // An aggregate checks its own pipeline, which it has parsed. That leaves those of views and of explained commands.
  const name = firstName(body);
  const path = name === "explain" ? "explain.pipeline" : "pipeline";
  if (name === "explain" || name === "create" || name === "collMod")
    checkStableStages(parsePipeline(documentsAt(body, path)));
}

/** Checks the pipeline of a command that has `apiStrict`. */
export function checkStableStages(pipeline: Pipeline): void {
  if (stageDependencies(allStages(pipeline)).metadata.has("indexKey")) refuse("$meta: 'indexKey'");
  refuse(pipeline.map(unstableStage).find(Boolean));
}

function refuse(outside: string | undefined): void {
  if (outside) fail("APIStrictError", `Provided apiStrict:true, but ${outside} is not in API Version 1`);
}

function unstablePart(body: Doc): string | undefined {
  const name = firstName(body) ?? "";
  const excluded = COMMANDS.get(name);
  if (!excluded) return `the command ${name}`;
  const field = excluded.find((each) => body.has(each));
  if (field) return `the field '${name}.${field}'`;
  if (name === "createIndexes" && documentsAt(body, "indexes").some(isTextIndex)) return "a text index";
  const explained = body.get("explain");
  if (name === "explain" && isDoc(explained)) return unstablePart(explained);
  return readsIndexKey(body.get("projection")) ? "$meta: 'indexKey'" : undefined;
}

function isTextIndex(spec: Doc): boolean {
  const key = spec.get("key");
  return isDoc(key) && [...key.values()].includes("text");
}

function readsIndexKey(spec: Value | undefined): boolean {
  if (Array.isArray(spec)) return spec.some(readsIndexKey);
  return isDoc(spec) && (spec.get("$meta") === "indexKey" || [...spec.values()].some(readsIndexKey));
}

function unstableStage(stage: Stage): string | undefined {
  if (stage.kind !== "serverState") return undefined;
  if (UNSTABLE_STAGES.includes(stage.name)) return stage.name;
  const hasMore = stage.name === "$collStats" && [...stage.options.keys()].some((name) => name !== "count");
  return hasMore ? "$collStats with more than 'count'" : undefined;
}
