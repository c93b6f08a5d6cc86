// Recognises the plainest calls, which can skip the making of a command (router/express.ts).
import { type Document, ObjectId } from "bson";
import { wellFormed } from "../../../bindings/engine/text.ts";
import type { Batch } from "../../base/batch.ts";
import { DateTime, type Value } from "../../base/values.ts";
import { DECLINED, NOT_FOUND, type Point } from "../../shard/express.ts";
import { addChange, type Change, isPlainScalar } from "../../shard/write/patch.ts";
import { decodeObject } from "./codec/decoder.ts";
import type { ShapeHint } from "./codec/generate.ts";
import { rethrow } from "./executor.ts";
import type { Scope } from "./scope.ts";

/** Undefined if the call must take the usual way. */
export function findExpress(scope: Scope, ns: string, filter: unknown, site: ShapeHint): Document | null | undefined {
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

/**
 * Copies a filter or an update that has only numbers, strings, booleans and ids, for a call that must wait its turn.
 * The copy takes a fraction of the time and memory of a command. Returns undefined for anything else.
 */
export function copyIfPlain(source: unknown, depth = 1): Document | undefined {
  if (!isPlainObject(source)) return undefined;
  const copy = { ...source };
  for (const name in copy) {
    if (!(copy[name] instanceof Date) && scalarOf(copy[name]) !== undefined) continue;
    const inner = depth > 0 ? copyIfPlain(copy[name], depth - 1) : undefined;
    if (!inner) return undefined;
    copy[name] = inner;
  }
  return copy;
}

function isPlainObject(value: unknown): value is Document {
  return typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}

/** The scalars that are values as they stand, and dates. */
function scalarOf(value: unknown): Value | undefined {
  if (value instanceof Date) return new DateTime(value.getTime() || 0);
  if (typeof value === "string") return wellFormed(value);
  const isValue = typeof value === "number" || typeof value === "boolean";
  return isValue || value === null || value instanceof ObjectId ? value : undefined;
}

function pointOf(filter: unknown): Point | undefined {
  const names = isPlainObject(filter) ? Object.keys(filter) : [];
  const value = names.length === 1 ? scalarOf((filter as Document)[names[0]]) : undefined;
  return value !== undefined && isPlainScalar(value) ? { field: names[0], value } : undefined;
}

function changesOf(update: unknown): Change[] | undefined {
  const changes: Change[] = [];
  for (const operator of isPlainObject(update) ? Object.keys(update) : []) {
    const fields: unknown = (update as Document)[operator];
    const names = isPlainObject(fields) ? Object.keys(fields) : [];
    if (names.length === 0) return undefined;
    for (const field of names) {
      const value = scalarOf((fields as Document)[field]);
      if (value === undefined || !addChange(changes, operator, field, value)) return undefined;
    }
  }
  return changes.length > 0 ? changes : undefined;
}
