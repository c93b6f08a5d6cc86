// Documents and their indexes in arrays, with just enough of a shard to run the planner's first plan.
import { compareRecordKeys, nthRecord, type RecordKey, recordNumber } from "../../bindings/engine/record-key.ts";
import type { Key, KeyRange } from "../../core/base/keys.ts";
import type { Doc } from "../../core/base/values.ts";
import { setMetadata } from "../../core/query/annotations.ts";
import { compileFilter } from "../../core/query/filter/filter.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";
import type { IndexDefinition } from "../../core/query/indexes/definition.ts";
import { indexEntries } from "../../core/query/indexes/keys.ts";
import type { Hit, Plan, PlannedIndex } from "../../core/query/plan/plan.ts";
import { planQuery } from "../../core/query/plan/planner.ts";

interface Entry {
  readonly key: Key;
  readonly recordKey: RecordKey;
}

const BATCH_ENTRIES = 2000;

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
        return made.keys.map((key) => ({ key, recordKey: nthRecord(at) }));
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
    if (search)
      return search({ entries: (range) => this.read(scans[0].index, range), document: (id) => this.fetch(id) });
    if (scans.length === 0) return [this.documents.map((_, at) => ({ recordKey: nthRecord(at) }))];
    const entries = scans.flatMap(({ index, ranges }) =>
      ranges.flatMap((range) => [...this.read(index, range)].flat()),
    );
    return [
      [...new Set(entries.map(({ recordKey }) => recordKey))]
        .sort(compareRecordKeys)
        .map((recordKey) => ({ recordKey })),
    ];
  }

  private fetch(recordKey: RecordKey): Doc {
    this.fetched++;
    return this.documents[recordNumber(recordKey)];
  }

  private *read(index: PlannedIndex, { low, high }: KeyRange): Generator<Entry[]> {
    const entries = this.entries.get(index) ?? [];
    const end = firstFrom(entries, high);
    for (let at = firstFrom(entries, low); at < end; at += BATCH_ENTRIES) {
      yield entries.slice(at, Math.min(at + BATCH_ENTRIES, end));
    }
  }
}

function firstFrom(entries: readonly Entry[], key: Key): number {
  let [low, high] = [0, entries.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (entries[middle].key < key) low = middle + 1;
    else high = middle;
  }
  return low;
}
