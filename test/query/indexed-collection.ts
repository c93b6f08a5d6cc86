// Documents and their indexes in arrays, with just enough of a shard to run the planner's first plan.
import {
  compareRecordKeys,
  type IndexEntry,
  nthRecord,
  type RecordKey,
  recordNumber,
} from "../../bindings/engine/record-key.ts";
import { collate } from "../../core/base/compare.ts";
import { encodeKey, type Key, type KeyRange } from "../../core/base/keys.ts";
import { Binary, type Doc } from "../../core/base/values.ts";
import { setMetadata } from "../../core/query/annotations.ts";
import { compileFilter } from "../../core/query/filter/filter.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";
import type { IndexDefinition, IndexField } from "../../core/query/indexes/definition.ts";
import { indexEntries, keyValues } from "../../core/query/indexes/keys.ts";
import type { Hit, IndexReader, IndexScan, Plan, PlannedIndex } from "../../core/query/plan/plan.ts";
import { planQuery } from "../../core/query/plan/planner.ts";
import { evaluated } from "../../core/query/slicing.ts";

interface Entry {
  readonly key: Key;
  readonly parts: readonly Key[];
  readonly recordKey: RecordKey;
}

export class IndexedCollection {
  /** How many documents the last query read. */
  fetched = 0;
  private readonly entries = new Map<PlannedIndex, Entry[]>();

  constructor(
    private readonly documents: readonly Doc[],
    definitions: readonly IndexDefinition[] = [],
  ) {
    for (const definition of definitions) {
      const arrayPaths = new Set<string>();
      const entries = documents.flatMap((document, at) => {
        const made = indexEntries(definition, document);
        for (const path of made.arrayPaths) arrayPaths.add(path);
        return made.keys.map((key) => ({ key, parts: partsOf(definition, document, key), recordKey: nthRecord(at) }));
      });
      entries.sort((a, b) => (a.key < b.key ? -1 : Number(a.key > b.key)));
      this.entries.set({ definition, arrayPaths }, entries);
    }
  }

  plan(filter: Doc): Plan {
    return planQuery({ filter: compileFilter(parseFilter(filter), {}) }, [...this.entries.keys()])[0];
  }

  find(filter: Doc, limit = Infinity): Doc[] {
    const plan = this.plan(filter);
    const { matches } = compileFilter(parseFilter(filter), {});
    const found: Doc[] = [];
    this.fetched = 0;
    for (const hits of this.run(plan)) {
      for (const { recordKey, metadata = {} } of hits) {
        const document = new Map(this.fetch(recordKey));
        for (const [name, value] of Object.entries(metadata)) setMetadata(document, name, value);
        if ((plan.exact || matches(document)) && found.push(document) === limit) return found;
      }
    }
    return found;
  }

  private run({ search, scans }: Plan): Iterable<readonly Hit[]> {
    if (search) return search(this.readerOf(scans[0]));
    if (scans.length === 0) return [this.documents.map((_, at) => ({ recordKey: nthRecord(at) }))];
    const recordKeys = new Set(scans.flatMap((scan) => this.read(scan).map(({ recordKey }) => recordKey)));
    return [[...recordKeys].sort(compareRecordKeys).map((recordKey) => ({ recordKey }))];
  }

  private readerOf(scan: IndexScan): IndexReader {
    const all = this.read(scan).map(({ parts, recordKey }) => ({
      key: parts.slice(scan.searchedField).join(""),
      recordKey,
    }));
    const within = (range: KeyRange): IndexEntry[] => all.filter(({ key }) => isInside(key, [range]));
    return {
      mayBeStale: false,
      keysExamined: 0,
      entries: (range) => [within(range)],
      recordKeysIn: (scans) => scans.map((each) => this.read(each).map(({ recordKey }) => recordKey)),
      hasMoreThan: (count, range) => evaluated(() => within(range).length > count),
      document: (recordKey) => this.fetch(recordKey),
    };
  }

  private fetch(recordKey: RecordKey): Doc {
    this.fetched++;
    return this.documents[recordNumber(recordKey)];
  }

  private read(scan: IndexScan): Entry[] {
    return (this.entries.get(scan.index) ?? []).filter(({ key, parts }) => isScanned(scan, key, parts));
  }
}

export function isInside(key: Key, ranges: readonly KeyRange[]): boolean {
  return ranges.some(({ low, high }) => low <= key && key < high);
}

export function isScanned({ ranges, fieldRanges = [] }: IndexScan, key: Key, parts: readonly Key[]): boolean {
  return isInside(key, ranges) && fieldRanges.every((field, at) => isInside(parts[at], field.ranges));
}

/** Returns the part of one of the document's keys that each field has. */
export function partsOf(definition: IndexDefinition, document: Doc, key: Key): Key[] {
  const { fields, collator, kind, keyPattern } = definition;
  const isWildcard = ({ path }: IndexField): boolean => path.endsWith("$**");
  const descending = fields.flatMap((field) => (isWildcard(field) ? [false, field.descending] : field.descending));
  return [...keyValues(definition, document, key)].map(([path, value], at) => {
    if (keyPattern.get(path) === kind && value instanceof Binary) return Buffer.from(value.buffer).toString("latin1");
    return encodeKey(path === "$_path" ? value : collate(value, collator), descending[at]);
  });
}
