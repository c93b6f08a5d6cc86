// Finds records in order of distance. One queue holds cells, index entries and measured records, each under the least
// distance that it can have, so a record that reaches the front is the next nearest. Only entries that do are fetched.
import { compareRecordKeys, type RecordKey } from "../../../bindings/engine/record-key.ts";
import type { KeyRange } from "../../base/keys.ts";
import { Heap } from "../../base/queue.ts";
import { double, type Value } from "../../base/values.ts";
import type { IndexDefinition } from "../indexes/definition.ts";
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
import { type Cell, cellAt, childrenOf, type Grid, ROOT, rangeAt, rangeWithin } from "./grid.ts";
import { surfaceOf, valuesAlong } from "./index-kinds.ts";
import type { NearQuery } from "./near.ts";

/** The index that is searched. */
export interface SearchSpace {
  readonly definition: IndexDefinition;
  /** True if keys may be at cells coarser than a point's. */
  readonly hasShapes: boolean;
}

interface Metric {
  /** Returns the distance, which is infinite for a location that has no place on this surface. */
  to(location: Geometry): number;
  nearest(box: Box): number;
  farthest(box: Box): number;
}

/** An item of the search's queue: a record, or else a cell of the grid. */
interface QueueItem {
  readonly distance: number;
  readonly recordKey?: RecordKey;
  readonly cell?: Cell;
  /** The location is set once the record has been measured. */
  readonly location?: Value;
}

type Measured = QueueItem & { readonly location: Value };

const EARTH_RADIUS_METERS = 6_378_100;
/** A cell with more entries than this is split rather than queued whole. */
const FIRST_CELL_ENTRIES = 24;
/** That limit grows by this share of the keys examined, so that a long search takes few steps for its length. */
const CELL_GROWTH = 1 / 8;
const MEASURED_PER_STEP = 48;
const NO_HITS: readonly Hit[] = [];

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
  private readonly parts: readonly string[];
  private readonly fields: ReadonlySet<string>;

  constructor(
    private readonly query: NearQuery,
    private readonly space: SearchSpace,
    private readonly reader: IndexReader,
  ) {
    this.metric = metricOf(query);
    this.grid = surfaceOf(space.definition).grid;
    this.parts = splitPath(query.path);
    this.fields = new Set([this.parts[0]]);
  }

  *steps(): Generator<readonly Hit[]> {
    this.addCell(ROOT);
    for (let next = this.queue.pop(); next; next = this.queue.pop()) {
      const { cell, location, distance, recordKey } = next;
      if (recordKey === undefined) {
        if (cell) yield* this.open(cell);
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
        if (this.measured.size % MEASURED_PER_STEP === 0) yield NO_HITS;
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

  private addCell(cell: Cell): void {
    const distance = this.reach(cell);
    if (distance !== undefined) this.queue.push({ distance, cell });
  }

  private *open(cell: Cell): Generator<readonly Hit[]> {
    const within = rangeWithin(cell);
    if (cell.level >= this.grid.depth || !(yield* this.isCrowded(within))) return yield* this.addAll(within);
    for (const child of childrenOf(cell)) this.addCell(child);
    if (this.space.hasShapes) yield* this.addAll(rangeAt(cell));
  }

  private *isCrowded(range: KeyRange): Generator<readonly Hit[], boolean> {
    const { reader } = this;
    const counting = reader.hasMoreThan(FIRST_CELL_ENTRIES + Math.floor(reader.keysExamined * CELL_GROWTH), range);
    for (let step = counting.next(); ; step = counting.next()) {
      if (step.done) return step.value;
      yield NO_HITS;
    }
  }

  private *addAll(range: KeyRange): Generator<readonly Hit[]> {
    for (const batch of this.reader.entries(range)) {
      for (const { key, recordKey } of batch) {
        const distance = this.reach(cellAt(key));
        if (distance !== undefined) this.queue.push({ distance, recordKey });
      }
      yield NO_HITS;
    }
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
