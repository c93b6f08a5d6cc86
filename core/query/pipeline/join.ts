// Finds the documents of another collection by the value of one field: by one query for a whole batch of values, or in
// a hash table of the collection.

import { valuesEqual } from "../../base/compare.ts";
import { type Doc, doc, firstName, isDoc, isNullish, Regex, type Value } from "../../base/values.ts";
import { ValueIndex } from "../accumulator/value-index.ts";
import type { QueryContext } from "../context.ts";
import { compileExpression } from "../expression/compile.ts";
import { pathOf } from "../expression/tree.ts";
import { compileFilter } from "../filter/filter.ts";
import { sortSliced } from "../merge-sort.ts";
import { splitPath, valuesAtPath } from "../paths.ts";
import { type Sliced, shouldPause } from "../slicing.ts";
import { budgetOf } from "../spill/budget.ts";
import { DocumentStore } from "../spill/document-store.ts";
import type { PipelineCompiler } from "./definition.ts";
import type { CollectionSummary, PipelineEnvironment } from "./environment.ts";
import { type CollectionName, fullNamespace } from "./options.ts";
import { type Batches, batchesOf, type DocumentStream, sourceOf } from "./source.ts";
import type { Pipeline } from "./stage.ts";
import { parseMatch } from "./stages/filtering.ts";

/** The field of the foreign documents that a join matches on, with its rule of equality. */
export interface JoinField {
  readonly path: string;
  keysOf(document: Doc): (Value | undefined)[];
  /** Returns a filter that passes at least the documents that have one of the values. */
  filterFor(values: Value[]): Doc;
}

/** Where a stage reads other documents. Without a collection, its pipelines make their own. */
export interface Foreign {
  readonly collection: CollectionName | undefined;
  readonly context: QueryContext;
  readonly compileInner: PipelineCompiler;
}

export function openForeign(foreign: Foreign, pipeline: Pipeline, environment: PipelineEnvironment): Batches {
  const { collection, context, compileInner } = foreign;
  if (!collection) return batchesOf(compileInner(pipeline, context)(sourceOf([]), environment));
  return batchesOf(environment.aggregate(fullNamespace(collection, environment.db), pipeline, context.variables));
}

/** More values than this are not worth a query, nor sure to fit in one. */
const MAX_QUERIED_VALUES = 30_000;
/** Decoded documents take about this many times their stored size. */
const HEAP_BYTES_PER_BYTE = 4;

function anyOf(filters: Doc[]): Doc {
  return filters.length === 1 ? filters[0] : doc({ $or: filters });
}

/** `$in` would take a regular expression as a pattern, and an object that starts with `$` as an operator. */
function fitsIn(value: Value): boolean {
  return !(value instanceof Regex) && !(isDoc(value) && firstName(value)?.[0] === "$");
}

function equalityFilters(path: string, values: Value[]): Doc[] {
  const conditions = [
    doc({ $in: values.filter(fitsIn) }),
    ...values.filter((v) => !fitsIn(v)).map((v) => doc({ $eq: v })),
  ];
  return conditions.map((condition) => new Map([[path, condition]]));
}

/** Returns a field with a filter's equality: an array matches by any element or whole, and null matches missing. */
export function queriedField(path: string, context: QueryContext): JoinField {
  const parts = splitPath(path);
  const isNull = compileFilter({ kind: "compare", path, operator: "$eq", value: null }, context);
  return {
    path,
    keysOf(document) {
      const top = document.get(parts[0]);
      if (parts.length === 1 && !Array.isArray(top)) return [top ?? null];
      const keys = [...valuesAtPath(document, parts), ...arraysAt(top, parts, 1)].filter((key) => key !== null);
      return isNull.matches(document) ? [...keys, null] : keys;
    },
    filterFor: (values) => anyOf(equalityFilters(path, values)),
  };
}

function arraysAt(value: Value | undefined, parts: readonly string[], depth: number): Value[] {
  if (depth === parts.length) return Array.isArray(value) ? [value] : [];
  if (isDoc(value)) return arraysAt(value.get(parts[depth]), parts, depth + 1);
  if (!Array.isArray(value)) return [];
  const picked = /^\d+$/.test(parts[depth]) ? arraysAt(value[Number(parts[depth])], parts, depth + 1) : [];
  return [...picked, ...value.filter(isDoc).flatMap((item) => arraysAt(item, parts, depth))];
}

/** Returns a field with the equality of `$eq` in an expression. */
export function evaluatedField(path: string, context: QueryContext): JoinField {
  const evaluate = compileExpression(pathOf(path), context);
  const isQueryable = (value: Value): boolean => !Array.isArray(value) && !isNullish(value);
  return {
    path,
    keysOf: (document) => [evaluate(document)],
    filterFor(values) {
      const filters = equalityFilters(path, values.filter(isQueryable));
      if (values.some(isNullish)) filters.push(new Map([[path, null]]), new Map([[path, doc({ $type: "undefined" })]]));
      if (values.some(Array.isArray)) filters.push(doc({ $expr: { $isArray: `$${path}` } }));
      return anyOf(filters);
    },
  };
}

class JoinTable {
  readonly documents: DocumentStore;
  private readonly index: ValueIndex;
  /** For each distinct key, the position or the positions of the documents that have it. */
  private readonly positions: (number | number[])[] = [];

  constructor(context: QueryContext, environment: PipelineEnvironment) {
    this.documents = new DocumentStore(environment);
    this.index = new ValueIndex(context.collator);
  }

  add(document: Doc, keys: (Value | undefined)[]): void {
    const position = this.documents.add(document);
    for (const key of keys) {
      const slot = this.index.add(key);
      const known = this.positions[slot];
      if (known === undefined) this.positions.push(position);
      else if (typeof known === "number") this.positions[slot] = known === position ? known : [known, position];
      else if (known.at(-1) !== position) known.push(position);
    }
  }

  positionsOf(value: Value): readonly number[] {
    const slot = this.index.find(value);
    const found = slot < 0 ? [] : this.positions[slot];
    return typeof found === "number" ? [found] : found;
  }

  *positionsOfAny(values: readonly Value[]): Sliced<number[]> {
    const positions = new Set<number>();
    for (const value of values) {
      for (const position of this.positionsOf(value)) positions.add(position);
      if (shouldPause()) yield;
    }
    return yield* sortSliced([...positions], (left, right) => left - right);
  }
}

/** Returns the distinct values, but no more of them than it takes to rule out a query. */
function someDistinct(lists: readonly Value[][]): Value[] {
  const seen = new ValueIndex();
  const distinct: Value[] = [];
  for (const list of lists) {
    for (const value of list) if (seen.addNew(value) && distinct.push(value) > MAX_QUERIED_VALUES) return distinct;
  }
  return distinct;
}

export class Join {
  private table: JoinTable;
  private holdsAll = false;
  private queriedValues = 0;
  private summary: CollectionSummary | undefined;

  constructor(
    private readonly foreign: Foreign,
    /** The join chooses among the documents that these stages emit. */
    private readonly stages: Pipeline,
    private readonly field: JoinField,
    private readonly environment: PipelineEnvironment,
  ) {
    this.table = new JoinTable(foreign.context, environment);
  }

  /** Makes `matches` right for these values, until the next call. */
  async prepare(lists: readonly Value[][]): Promise<void> {
    const distinct = this.holdsAll ? [] : someDistinct(lists);
    if (distinct.length === 0) return;
    const { foreign, stages, environment } = this;
    this.holdsAll = await this.prefersWholeTable(distinct.length);
    this.queriedValues += distinct.length;
    const pipeline = this.holdsAll ? stages : [...stages, parseMatch(this.field.filterFor(distinct))];
    this.close();
    this.table = new JoinTable(foreign.context, environment);
    for await (const batch of openForeign(foreign, pipeline, environment)) {
      for (const document of batch) this.table.add(document, this.field.keysOf(document));
    }
  }

  /** Yields, once each, the documents that have any of the values. */
  *matches(values: Value[]): DocumentStream {
    const { table } = this;
    const positions = values.length === 1 ? table.positionsOf(values[0]) : yield* table.positionsOfAny(values);
    for (const position of positions) yield table.documents.get(position);
  }

  close(): void {
    this.table.documents.close();
  }

  /** The first batch is always a query, since it may be the only one. */
  private async prefersWholeTable(valueCount: number): Promise<boolean> {
    if (valueCount > MAX_QUERIED_VALUES) return true;
    if (this.queriedValues === 0) return false;
    const { collection } = this.foreign;
    if (!collection) return true;
    this.summary ??= await this.environment.summarize(fullNamespace(collection, this.environment.db));
    const { count, dataBytes, indexes } = this.summary;
    const onlyFilters = this.stages.every(({ kind }) => kind === "match");
    if (!onlyFilters || !indexes.some((index) => this.isServedBy(index))) return true;
    const fits = dataBytes * HEAP_BYTES_PER_BYTE < budgetOf(this.environment);
    return fits && 2 * (this.queriedValues + valueCount) >= count;
  }

  private isServedBy(index: Doc): boolean {
    const key = index.get("key");
    if (!isDoc(key) || firstName(key) !== this.field.path) return false;
    const kind = key.get(this.field.path);
    const isPlain = !index.has("partialFilterExpression") && !index.get("hidden");
    const collatesAlike = valuesEqual(index.get("collation"), this.foreign.context.collator?.spec);
    return isPlain && collatesAlike && (typeof kind !== "string" || kind === "hashed");
  }
}
