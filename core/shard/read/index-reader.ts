// Reads an index for a search, through engine scans that are aimed anew at each range. The engine passes over the
// entries that are out of the plan's bounds, and those whose records fail the plan's `entryFilter`.
import { AIMED_RANGE, aimAt, type Segment } from "../../../bindings/engine/index-programs.ts";
import type { ScanProgram } from "../../../bindings/engine/programs.ts";
import type { IndexEntry, RecordKey } from "../../../bindings/engine/record-key.ts";
import type { Scan, Slice } from "../../../bindings/engine/scan.ts";
import { decode } from "../../base/decode.ts";
import type { KeyRange } from "../../base/keys.ts";
import type { Doc } from "../../base/values.ts";
import type { IndexReader, IndexScan } from "../../query/plan/plan.ts";
import type { Sliced } from "../../query/slicing.ts";
import type { StoredIndex } from "../data/collection.ts";
import { compilePredicate } from "./predicate.ts";
import type { Query } from "./query.ts";
import { segmentsOf } from "./scan-program.ts";

const FIRST_PAGE_ENTRIES = 128;
const PAGE_ENTRIES = 2048;

export class EngineIndexReader implements IndexReader {
  private readonly writesAtStart: number;
  private readonly readers = new Map<IndexScan, Scan>();
  private counter: Scan | undefined;

  constructor(private readonly query: Query) {
    this.writesAtStart = query.writeCount;
  }

  get mayBeStale(): boolean {
    return this.query.writeCount !== this.writesAtStart;
  }

  get keysExamined(): number {
    return this.query.keysExamined;
  }

  *entries(range: KeyRange, indexScan = this.query.plan.scans[0]): Generator<IndexEntry[]> {
    const scan = this.readers.get(indexScan) ?? this.openReader(indexScan);
    this.query.restartScan(scan, aimAt(range));
    let most = FIRST_PAGE_ENTRIES;
    do {
      const { recordKeys, sortKeys } = this.run(scan, most);
      yield recordKeys.map((recordKey, at) => ({ key: sortKeys[at], recordKey }));
      most = Math.min(most * 4, PAGE_ENTRIES);
    } while (!scan.isDone);
  }

  *recordKeysIn(scans: readonly IndexScan[]): Generator<RecordKey[]> {
    const scan = this.open(segmentsOf(scans), { sink: { kind: "recordIds" } });
    while (!scan.isDone) yield this.run(scan, PAGE_ENTRIES).recordKeys;
  }

  *hasMoreThan(count: number, range: KeyRange): Sliced<boolean> {
    const scan = this.counter ?? this.openCounter();
    this.query.restartScan(scan, aimAt(range));
    let left = count + 1 - this.run(scan, count + 1).matches;
    while (left > 0 && !scan.isDone) {
      yield;
      left -= this.run(scan, left).matches;
    }
    // An entry that is only counted is not examined, and is likely to be counted again.
    scan.keysExamined -= count + 1 - left;
    return left === 0;
  }

  document(recordKey: RecordKey, only?: ReadonlySet<string>): Doc | undefined {
    const bytes = this.query.checkAlive().table.read(this.query.context.dataset.view, recordKey);
    return bytes && decode(bytes, 0, only);
  }

  private run(scan: Scan, most: number): Slice {
    this.query.checkAlive();
    return scan.run(most);
  }

  private openReader(indexScan: IndexScan): Scan {
    const { plan, prepared } = this.query;
    const children = plan.entryFilter?.conditions ?? [];
    const scan = this.open([segmentOf(indexScan, Infinity)], {
      predicate: children.length > 0 ? compilePredicate({ kind: "and", children }, prepared.collator) : undefined,
      sink: { kind: "recordIds" },
      keysFrom: indexScan.searchedField ?? 0,
    });
    this.readers.set(indexScan, scan);
    return scan;
  }

  /** It ignores the fields after the searched one, so that it can count whole leaves. */
  private openCounter(): Scan {
    const [indexScan] = this.query.plan.scans;
    this.counter = this.open([segmentOf(indexScan, (indexScan.searchedField ?? 0) + 1)], { sink: { kind: "count" } });
    return this.counter;
  }

  private open(segments: Segment[], rest: Omit<ScanProgram, "records" | "segments">): Scan {
    return this.query.openProgram({ records: this.query.checkAlive().records, segments, ...rest });
  }
}

/** Returns a segment that can be aimed, and that keeps to the bounds of at most `width` fields. */
function segmentOf({ index, ranges, fieldRanges = [], searchedField = 0 }: IndexScan, width: number): Segment {
  const { tree, definition } = index as StoredIndex;
  const fields = fieldRanges.slice(0, width);
  const fieldBounds = fields.map((field, at) => (at === searchedField ? { ...field, ranges: [AIMED_RANGE] } : field));
  const whole = searchedField === 0 ? AIMED_RANGE : { low: ranges.at(0)?.low ?? "", high: ranges.at(-1)?.high ?? "" };
  return {
    tree,
    unique: definition.unique,
    reverse: false,
    fieldBounds: fields.length > 1 ? fieldBounds : undefined,
    ...whole,
  };
}
