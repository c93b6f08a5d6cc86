// What a join matches on: the keys that it reads from BSON documents, and the filters that find documents by them.
import { decode, readInt32 } from "../../../base/decode.ts";
import { decoded, encodeName, isRaw, opened, rawDocument, rawField } from "../../../base/raw.ts";
import {
  BsonType,
  type Doc,
  doc,
  firstName,
  isDoc,
  isNullish,
  type RawValue,
  Regex,
  type Value,
} from "../../../base/values.ts";
import type { QueryContext } from "../../context.ts";
import type { Result } from "../../expression/operands.ts";
import { RowEvaluator } from "../../expression/row-evaluator.ts";
import { pathOf } from "../../expression/tree.ts";
import { compileFilter } from "../../filter/filter.ts";
import { splitPath, valuesAtPath } from "../../paths.ts";
import type { EncodedRows } from "../../rows/rows.ts";
import { type Sliced, shouldPause } from "../../slicing.ts";
import type { Path } from "../stage.ts";

/** The value of a join's one field, or the list of the values of several. Undefined is a missing field. */
export type JoinKey = Result;

/** The fields of the foreign documents that a join matches on, with their rule of equality. */
export interface JoinFields {
  readonly paths: readonly string[];
  /** Calls `visit` with each key of each row, in the order of the rows. A list may be used again for the next. */
  forEachKey(rows: EncodedRows, visit: (key: JoinKey, index: number) => void): Sliced<void>;
  /** Returns a filter that passes at least the documents that have one of the keys. */
  filterFor(keys: readonly JoinKey[]): Doc;
  /** Returns a filter that passes those documents and no others. */
  exactFilterFor(keys: readonly JoinKey[]): Doc;
}

/** Reads a path as a filter does, and decodes only the values at its end. */
export class PathReader {
  private readonly names: Buffer[];
  private readonly topField: ReadonlySet<string>;
  private readonly hasNumbers: boolean;

  constructor(readonly parts: Path) {
    this.names = parts.map(encodeName);
    this.topField = new Set(parts.slice(0, 1));
    this.hasNumbers = parts.slice(1).some((part) => /^\d+$/.test(part));
  }

  /** Returns what `valuesAtPath` does. */
  values(document: RawValue): Value[] {
    const ends = this.ends(document);
    if (!ends) return valuesAtPath(this.decodeTop(document), this.parts);
    if (ends.length === 1 && Array.isArray(ends[0])) return ends[0];
    return ends.some(Array.isArray) ? ends.flat() : ends;
  }

  /** Returns the values where the path ends, with arrays whole, or undefined unless every way along it gets there. */
  ends(document: RawValue): Value[] | undefined {
    const found: Value[] = [];
    return !this.hasNumbers && this.collect(document, 0, found) ? found : undefined;
  }

  decodeTop({ bytes, at }: RawValue): Doc {
    return decode(bytes, at, this.topField);
  }

  private collect(document: RawValue, depth: number, found: Value[]): boolean {
    const value = rawField(document, this.names[depth]);
    if (value === undefined) return false;
    if (depth === this.names.length - 1) return found.push(decoded(value)) > 0;
    const inner = opened(value);
    if (!Array.isArray(inner)) return isRaw(inner, BsonType.object) && this.collect(inner, depth + 1, found);
    return (
      inner.length > 0 && inner.every((item) => isRaw(item, BsonType.object) && this.collect(item, depth + 1, found))
    );
  }
}

/**
 * Returns a field with a filter's equality: an array matches by any element or whole, and null matches what is missing.
 * With `mustExist`, a document that lacks the field has no key.
 */
export function queriedField(path: string, context: QueryContext, mustExist = false): JoinFields {
  const reader = new PathReader(splitPath(path));
  const isNull = compileFilter({ kind: "compare", path, operator: "$eq", value: null }, context);
  const exists = mustExist ? compileFilter({ kind: "exists", path }, context) : undefined;
  function irregularKeys(document: Doc): Value[] {
    if (exists?.matches(document) === false) return [];
    const { parts } = reader;
    const keys = [...valuesAtPath(document, parts), ...arraysAt(document, parts, 0)].filter((key) => key !== null);
    return isNull.matches(document) ? [...keys, null] : keys;
  }
  function visitKeys(document: RawValue, index: number, visit: (key: JoinKey, index: number) => void): void {
    const ends = reader.ends(document);
    for (const key of ends ?? irregularKeys(reader.decodeTop(document))) {
      visit(key, index);
      if (ends && Array.isArray(key)) for (const element of key) visit(element, index);
    }
  }
  const filterFor = (keys: readonly JoinKey[]): Doc => anyOf(equalityFilters(path, keys as Value[]));
  return {
    paths: [path],
    *forEachKey({ bytes, count }, visit) {
      for (let index = 0, at = 0; index < count; index++, at += readInt32(bytes, at)) {
        visitKeys(rawDocument(bytes, at), index, visit);
        if (shouldPause()) yield;
      }
    },
    filterFor,
    exactFilterFor: filterFor,
  };
}

function arraysAt(value: Value | undefined, parts: Path, depth: number): Value[] {
  if (depth === parts.length) return Array.isArray(value) ? [value] : [];
  if (isDoc(value)) return arraysAt(value.get(parts[depth]), parts, depth + 1);
  if (!Array.isArray(value)) return [];
  const picked = /^\d+$/.test(parts[depth]) ? arraysAt(value[Number(parts[depth])], parts, depth + 1) : [];
  return [...picked, ...value.filter(isDoc).flatMap((item) => arraysAt(item, parts, depth))];
}

/** Returns fields with the equality of `$eq` in an expression. */
export function evaluatedFields(paths: readonly string[], context: QueryContext): JoinFields {
  const evaluator = new RowEvaluator(paths.map(pathOf), context);
  const isCompound = paths.length > 1;
  return {
    paths,
    forEachKey: (rows, visit) =>
      evaluator.forEach(rows, (values, index) => visit(isCompound ? (values as Value[]) : values[0], index)),
    filterFor(keys) {
      const column = (at: number): readonly Result[] => (isCompound ? keys.map((key) => (key as Result[])[at]) : keys);
      return doc({ $and: paths.map((path, at) => evaluatedFilter(path, column(at))) });
    },
    exactFilterFor: (keys) => anyOf(keys.map((key) => equalityOf(paths, isCompound ? (key as Result[]) : [key]))),
  };
}

/** Returns the text of an expression that gives the value. */
export function literalOf(value: Result): Value {
  return value === undefined ? "$$REMOVE" : doc({ $literal: value });
}

function equalityOf(paths: readonly string[], values: readonly Result[]): Doc {
  const literals = values.map(literalOf);
  return doc({ $expr: { $and: paths.map((path, at) => ({ $eq: [`$${path}`, literals[at]] })) } });
}

function evaluatedFilter(path: string, values: readonly Result[]): Doc {
  const filters = equalityFilters(
    path,
    values.filter((value): value is Value => !Array.isArray(value) && !isNullish(value)),
  );
  if (values.some(isNullish)) filters.push(new Map([[path, null]]), new Map([[path, doc({ $type: "undefined" })]]));
  if (values.some(Array.isArray)) filters.push(doc({ $expr: { $isArray: `$${path}` } }));
  return anyOf(filters);
}

function anyOf(filters: Doc[]): Doc {
  return filters.length === 1 ? filters[0] : doc({ $or: filters });
}

/** `$in` would take a regular expression as a pattern, and an object that starts with `$` as an operator. */
function fitsIn(value: Value): boolean {
  return !(value instanceof Regex) && !(isDoc(value) && firstName(value)?.[0] === "$");
}

function equalityFilters(path: string, values: readonly Value[]): Doc[] {
  const conditions = [
    doc({ $in: values.filter(fitsIn) }),
    ...values.filter((value) => !fitsIn(value)).map((value) => doc({ $eq: value })),
  ];
  return conditions.map((condition) => new Map([[path, condition]]));
}

/** The fields of a join without a condition, in which every row has the key null. */
export const NO_JOIN_FIELDS: JoinFields = {
  paths: [],
  *forEachKey({ count }, visit) {
    for (let index = 0; index < count; index++) visit(null, index);
    yield;
  },
  filterFor: () => doc(),
  exactFilterFor: () => doc(),
};
