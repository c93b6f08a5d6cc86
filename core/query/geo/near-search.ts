// Finds records in order of distance. One queue holds cells, index entries and measured records, each under the least
// distance that it can have, so a record that reaches the front is the next nearest. Only entries that do are fetched.
import { compareRecordKeys, type IndexEntry, type RecordKey } from "../../../bindings/engine/record-key.ts";
import type { Key, KeyRange } from "../../base/keys.ts";
import { Heap } from "../../base/queue.ts";
import { double, type Value } from "../../base/values.ts";
import { type IndexDefinition, oncePerIndex } from "../indexes/definition.ts";
import { splitPath } from "../paths.ts";
import type { Hit, IndexReader } from "../plan/plan.ts";
import {
  type Box,
  farthestOnEarth,
  farthestOnPlane,
  nearestOnEarth,
  nearestOnPlane,
  planeDistance,
  vectorOf,
} from "./coordinates.ts";
import { locationOf } from "./geojson.ts";
import { distanceTo, type Geometry, isSinglePoint, isSpherical } from "./geometry.ts";
import { CELL_KEY_LENGTH, type Cell, cellAt, childrenOf, type Grid, ROOT, rangeAt, rangeWithin } from "./grid.ts";
import { surfaceOf, valuesAlong } from "./index-kinds.ts";
import type { NearQuery } from "./near.ts";

/** The part of an index that can hold the matches. */
export interface SearchSpace {
  readonly definition: IndexDefinition;
  /** The keys of the fields before the location. If those are not single values, `ranges` are read instead. */
  readonly prefixes: readonly Key[] | undefined;
  readonly ranges: readonly KeyRange[];
  /** Returns true if the key's fields after the location allow a match. */
  readonly allowsSuffix: ((suffix: Key) => boolean) | undefined;
  /** True if keys may be at cells coarser than a point's. */
  readonly hasShapes: boolean;
}

interface Metric {
  /** Returns the distance, which is infinite for a location that has no place on this surface. */
  to(location: Geometry): number;
  nearest(box: Box): number;
  farthest(box: Box): number;
}

/** An item of the search's queue: a record, or else an area of the grid. */
interface QueueItem {
  readonly distance: number;
  readonly recordKey?: RecordKey;
  readonly area?: { readonly prefix: Key; readonly cell: Cell };
  /** The location is set once the record has been measured. */
  readonly location?: Value;
}

type Measured = QueueItem & { readonly location: Value };

const EARTH_RADIUS_METERS = 6_378_100;
/** A cell with more entries than this is split rather than queued whole. */
const MAX_CELL_ENTRIES = 48;
const MAX_REMEMBERED_CELLS = 1 << 16;
const NO_HITS: readonly Hit[] = [];

/** Cells that were once found crowded, which later searches split unread. A stale one costs only time. */
const crowdedCells = oncePerIndex(() => new Set<Key>());

function metricOf({ center, unit }: NearQuery): Metric {
  if (unit === "plane") {
    return {
      to: (location) => (isSinglePoint(location) ? planeDistance(center, location.points[0]) : Infinity),
      nearest: (box) => nearestOnPlane(center, box),
      farthest: (box) => farthestOnPlane(center, box),
    };
  }
  const scale = unit === "meters" ? EARTH_RADIUS_METERS : 1;
  const from = vectorOf(center);
  // Radians go by way of meters, which gives MongoDB's last digit.
  const divisor = EARTH_RADIUS_METERS / scale;
  return {
    to: (location) => (isSpherical(location) ? (distanceTo(location, from) * EARTH_RADIUS_METERS) / divisor : Infinity),
    nearest: (box) => nearestOnEarth(center, box) * scale,
    farthest: (box) => farthestOnEarth(center, box) * scale,
  };
}

function comesFirst(a: QueueItem, b: QueueItem): boolean {
  if (a.distance !== b.distance) return a.distance < b.distance;
  return b.recordKey !== undefined && (a.recordKey === undefined || compareRecordKeys(a.recordKey, b.recordKey) < 0);
}

export class NearSearch {
  private readonly queue = new Heap<QueueItem>(comesFirst);
  private readonly measured = new Set<RecordKey>();
  /** The distance of the last hit. */
  private reached = 0;
  private readonly metric: Metric;
  private readonly grid: Grid;
  private readonly crowded: Set<Key>;
  private readonly parts: readonly string[];
  private readonly fields: ReadonlySet<string>;

  constructor(
    private readonly query: NearQuery,
    private readonly space: SearchSpace,
    private readonly reader: IndexReader,
  ) {
    this.metric = metricOf(query);
    this.grid = surfaceOf(space.definition).grid;
    this.crowded = crowdedCells(space.definition);
    this.parts = splitPath(query.path);
    this.fields = new Set([this.parts[0]]);
  }

  *steps(): Generator<readonly Hit[]> {
    const { prefixes, ranges } = this.space;
    if (prefixes) for (const prefix of prefixes) this.addCell(prefix, ROOT);
    else yield* this.addUnplaced(ranges);
    for (let next = this.queue.pop(); next; next = this.queue.pop()) {
      const { area, location, distance, recordKey } = next;
      if (recordKey === undefined) {
        if (area) yield* this.open(area.prefix, area.cell);
      } else if (location !== undefined) {
        const present = this.reader.mayBeStale ? this.measure(recordKey) : { distance, recordKey, location };
        if (present?.distance === distance) {
          this.reached = distance;
          yield [{ recordKey, metadata: { geoNearDistance: double(distance), geoNearPoint: present.location } }];
        } else {
          this.add(present);
          yield NO_HITS;
        }
      } else if (!this.measured.has(recordKey)) {
        this.measured.add(recordKey);
        this.add(this.measure(recordKey));
        if (this.measured.size % MAX_CELL_ENTRIES === 0) yield NO_HITS;
      }
    }
  }

  /** Returns the least distance to the cell, or undefined if all of it is too near or too far. */
  private reach(cell: Cell): number | undefined {
    const { minDistance, maxDistance } = this.query;
    const box = this.grid.boxOf(cell);
    const distance = this.metric.nearest(box);
    if (distance > maxDistance || distance === Infinity) return undefined;
    return minDistance > 0 && this.metric.farthest(box) < minDistance ? undefined : distance;
  }

  private addCell(prefix: Key, cell: Cell): void {
    const distance = this.reach(cell);
    if (distance !== undefined) this.queue.push({ distance, area: { prefix, cell } });
  }

  private addEntry(prefix: Key, key: Key, recordKey: RecordKey): void {
    const { allowsSuffix } = this.space;
    if (allowsSuffix && !allowsSuffix(key.slice(prefix.length + CELL_KEY_LENGTH))) return;
    const distance = this.reach(cellAt(key, prefix.length));
    if (distance !== undefined) this.queue.push({ distance, recordKey });
  }

  private *addUnplaced(ranges: readonly KeyRange[]): Generator<readonly Hit[]> {
    for (const range of ranges) {
      for (const batch of this.reader.entries(range)) {
        for (const { recordKey } of batch) this.queue.push({ distance: -Infinity, recordKey });
        yield NO_HITS;
      }
    }
  }

  private *open(prefix: Key, cell: Cell): Generator<readonly Hit[]> {
    const within = rangeWithin(prefix, cell);
    if (cell.level >= this.grid.depth) return yield* this.addAll(prefix, within);
    if (!this.crowded.has(within.low) && this.addIfFew(prefix, within)) return yield NO_HITS;
    for (const child of childrenOf(cell)) this.addCell(prefix, child);
    if (this.space.hasShapes) yield* this.addAll(prefix, rangeAt(prefix, cell));
  }

  private *addAll(prefix: Key, range: KeyRange): Generator<readonly Hit[]> {
    for (const batch of this.reader.entries(range)) {
      for (const { key, recordKey } of batch) this.addEntry(prefix, key, recordKey);
      yield NO_HITS;
    }
  }

  private addIfFew(prefix: Key, range: KeyRange): boolean {
    const entries: IndexEntry[] = [];
    for (const batch of this.reader.entries(range)) {
      if (entries.length + batch.length > MAX_CELL_ENTRIES) {
        if (this.crowded.size >= MAX_REMEMBERED_CELLS) this.crowded.clear();
        this.crowded.add(range.low);
        return false;
      }
      entries.push(...batch);
    }
    for (const { key, recordKey } of entries) this.addEntry(prefix, key, recordKey);
    return true;
  }

  /** A record that has moved to where the search has been already is left out, as it would be out of order. */
  private add(record: Measured | undefined): void {
    if (record && !(this.reader.mayBeStale && record.distance < this.reached)) this.queue.push(record);
  }

  /** A record is as far as the nearest of its locations. Returns undefined if that is out of range. */
  private measure(recordKey: RecordKey): Measured | undefined {
    const document = this.reader.document(recordKey, this.fields);
    let distance = Infinity;
    let location: Value | undefined;
    const consider = (value: Value): boolean => {
      const geometry = locationOf(value);
      const away = geometry ? this.metric.to(geometry) : Infinity;
      if (away < distance) [distance, location] = [away, value];
      return geometry !== undefined;
    };
    for (const value of document ? valuesAlong(document, this.parts) : []) {
      if (!consider(value) && Array.isArray(value)) value.forEach(consider);
    }
    if (location === undefined || distance < this.query.minDistance || distance > this.query.maxDistance)
      return undefined;
    return { distance, recordKey, location };
  }
}
