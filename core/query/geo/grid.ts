// The quadtree behind both kinds of index. A `2dsphere` index lays it over longitude and latitude, so a point's key
// takes no trigonometry. A key is a tag, the cell's corner with its two coordinates' bits interleaved, and its level.
// So a cell comes just before the cells inside it, and they all make one range.
import { CELL_KEY_LENGTH } from "../../../asm/shared.ts";
import { AFTER, type Key, type KeyRange } from "../../base/keys.ts";
import type { Box, Position } from "./coordinates.ts";

export type GeoKind = "2d" | "2dsphere";
export const GEO_KINDS: readonly string[] = ["2d", "2dsphere"] satisfies GeoKind[];

export interface Cell {
  /** The cell's south-west corner, from 0 up to 2³². */
  readonly x: number;
  readonly y: number;
  /** How many times the whole grid was halved to make the cell. */
  readonly level: number;
}

export const MAX_LEVEL = 32;
export const ROOT: Cell = { x: 0, y: 0, level: 0 };
/** This key stands for a field without a location, in an index that holds the document all the same. */
export const NO_CELL_KEY: Key = "\x01".padEnd(CELL_KEY_LENGTH, "\0");

const CELL_TAG = 2;
const SIDE = 2 ** MAX_LEVEL;

export class Grid {
  private readonly step: number;

  constructor(
    readonly min: number,
    readonly max: number,
    /** The level of a point's cell. */
    readonly depth: number,
  ) {
    this.step = (max - min) / SIDE;
  }

  holds({ x, y }: Position): boolean {
    return x >= this.min && x <= this.max && y >= this.min && y <= this.max;
  }

  cellOf({ x, y }: Position): Cell {
    return ancestorOf({ x: this.place(x), y: this.place(y), level: MAX_LEVEL }, this.depth);
  }

  /** Returns the cell's box, a step wider all round to allow for rounding. */
  boxOf({ x, y, level }: Cell): Box {
    const { min, step } = this;
    const size = sizeAt(level) + 1;
    return {
      west: min + (x - 1) * step,
      south: min + (y - 1) * step,
      east: min + (x + size) * step,
      north: min + (y + size) * step,
    };
  }

  /** Returns the smallest cells of one level that cover the box, with at most `most` of them. */
  cover(box: Box, most: number, finest = this.depth): Cell[] {
    const [west, south, east, north] = [box.west, box.south, box.east, box.north].map((each) => this.place(each));
    const span = (from: number, to: number, size: number): number =>
      Math.floor(to / size) - Math.floor(from / size) + 1;
    let level = finest;
    while (span(west, east, sizeAt(level)) * span(south, north, sizeAt(level)) > most) level--;
    const size = sizeAt(level);
    const cells: Cell[] = [];
    for (let x = west - (west % size); x <= east; x += size) {
      for (let y = south - (south % size); y <= north; y += size) cells.push({ x, y, level });
    }
    return cells;
  }

  private place(coordinate: number): number {
    return Math.min(Math.max(Math.floor((coordinate - this.min) / this.step), 0), SIDE - 1);
  }
}

function sizeAt(level: number): number {
  return level === 0 ? SIDE : (1 << (MAX_LEVEL - level)) >>> 0;
}

export function ancestorOf({ x, y }: Cell, level: number): Cell {
  const size = sizeAt(level);
  return { x: x - (x % size), y: y - (y % size), level };
}

export function childrenOf({ x, y, level: above }: Cell): Cell[] {
  const level = above + 1;
  const size = sizeAt(level);
  return [
    { x, y, level },
    { x, y: y + size, level },
    { x: x + size, y, level },
    { x: x + size, y: y + size, level },
  ];
}

/** Moves each of 16 bits to twice its place. */
function spread(bits: number): number {
  let spaced = (bits | (bits << 8)) & 0x00ff00ff;
  spaced = (spaced | (spaced << 4)) & 0x0f0f0f0f;
  spaced = (spaced | (spaced << 2)) & 0x33333333;
  return (spaced | (spaced << 1)) & 0x55555555;
}

function gather(spaced: number): number {
  let bits = spaced & 0x55555555;
  bits = (bits | (bits >>> 1)) & 0x33333333;
  bits = (bits | (bits >>> 2)) & 0x0f0f0f0f;
  bits = (bits | (bits >>> 4)) & 0x00ff00ff;
  return (bits | (bits >>> 8)) & 0xffff;
}

export function keyOfCell({ x, y, level }: Cell): Key {
  const high = (spread(x >>> 16) << 1) | spread(y >>> 16);
  const low = (spread(x & 0xffff) << 1) | spread(y & 0xffff);
  return String.fromCharCode(
    CELL_TAG,
    high >>> 24,
    (high >>> 16) & 0xff,
    (high >>> 8) & 0xff,
    high & 0xff,
    low >>> 24,
    (low >>> 16) & 0xff,
    (low >>> 8) & 0xff,
    low & 0xff,
    level,
  );
}

function wordAt(key: Key, at: number): number {
  return (
    (key.charCodeAt(at) << 24) | (key.charCodeAt(at + 1) << 16) | (key.charCodeAt(at + 2) << 8) | key.charCodeAt(at + 3)
  );
}

/** Returns the cell with which the key starts. */
export function cellAt(key: Key): Cell {
  const [high, low] = [wordAt(key, 1), wordAt(key, 5)];
  return {
    x: gather(high >>> 1) * 0x10000 + gather(low >>> 1),
    y: gather(high) * 0x10000 + gather(low),
    level: key.charCodeAt(CELL_KEY_LENGTH - 1),
  };
}

/** Returns the keys of the cell and of all inside it. */
export function rangeWithin(cell: Cell): KeyRange {
  const across = sizeAt(cell.level) - 1;
  const last = keyOfCell({ x: cell.x + across, y: cell.y + across, level: MAX_LEVEL });
  return { low: keyOfCell(cell), high: last + AFTER };
}

/** Returns the keys of the cell alone. */
export function rangeAt(cell: Cell): KeyRange {
  const low = keyOfCell(cell);
  return { low, high: low + AFTER };
}
