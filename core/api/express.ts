// Recognises the plainest calls, which can skip the making of a command (router/express.ts).
import { type Document, ObjectId } from "bson";
import type { Batch } from "../base/batch.ts";
import { DateTime, type Value } from "../base/values.ts";
import { DECLINED, NOT_FOUND, type Point } from "../shard/express.ts";
import type { Change } from "../shard/write/patch.ts";
import { decodeObject } from "./codec/decoder.ts";
import type { Site } from "./codec/generate.ts";
import { rethrow } from "./executor.ts";
import type { Scope } from "./scope.ts";

const MAX_CHANGES = 16;

/** Undefined if the call must take the usual way. */
export function findExpress(scope: Scope, ns: string, filter: unknown, site: Site): Document | null | undefined {
  const point = pointOf(filter);
  const express = point && scope.executor.express(scope.settings);
  if (!point || !express) return undefined;
  let place: number;
  try {
    place = express.find(ns, point);
  } catch (error) {
    return rethrow(error);
  }
  if (place === DECLINED) return undefined;
  return place === NOT_FOUND ? null : decodeObject(express.memory, place, scope.bson, site);
}

/** Whether it went in. If not, the usual way says why. */
export function insertExpress({ executor, settings }: Scope, ns: string, document: Batch): boolean {
  try {
    return executor.express(settings)?.insert(ns, document) === true;
  } catch (error) {
    return rethrow(error);
  }
}

export function updateExpress({ executor, settings }: Scope, ns: string, filter: unknown, update: unknown): number {
  const point = pointOf(filter);
  const changes = point && changesOf(update);
  if (!point || !changes) return DECLINED;
  try {
    return executor.express(settings)?.update(ns, point, changes) ?? DECLINED;
  } catch (error) {
    return rethrow(error);
  }
}

function isPlainObject(value: unknown): value is Document {
  return typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}

function pointValue(value: unknown): Value | undefined {
  if (typeof value === "number" || typeof value === "string" || value instanceof ObjectId) return value;
  return value instanceof Date ? new DateTime(value.getTime() || 0) : undefined;
}

function pointOf(filter: unknown): Point | undefined {
  const names = isPlainObject(filter) ? Object.keys(filter) : [];
  const value = names.length === 1 ? pointValue((filter as Document)[names[0]]) : undefined;
  return value === undefined ? undefined : { field: names[0], value };
}

/** Undefined unless the update only sets scalars and adds numbers, at the top level. */
function changesOf(update: unknown): Change[] | undefined {
  const changes: Change[] = [];
  for (const operator of isPlainObject(update) ? Object.keys(update) : []) {
    const fields: unknown = (update as Document)[operator];
    if (!isPlainObject(fields) || (operator !== "$set" && operator !== "$inc")) return undefined;
    for (const field of Object.keys(fields)) {
      const change = changeOf(operator, field, fields[field]);
      if (!change || changes.length === MAX_CHANGES || changes.some((other) => other.field === field)) return undefined;
      changes.push(change);
    }
  }
  return changes.length > 0 ? changes : undefined;
}

function changeOf(operator: Change["operator"], field: string, given: unknown): Change | undefined {
  if (field === "" || field[0] === "$" || field.includes(".")) return undefined;
  // Whether zeros of two signs, or two NaNs, differ is for the full updater to say.
  if (Number.isNaN(given) || Object.is(given, -0)) return undefined;
  if (operator === "$inc")
    return typeof given === "number" && given !== 0 ? { operator, field, value: given } : undefined;
  const value = typeof given === "boolean" || given === null ? given : pointValue(given);
  return value === undefined ? undefined : { operator, field, value };
}
