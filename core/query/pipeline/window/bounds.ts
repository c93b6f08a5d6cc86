// Which documents of a partition are in each document's window.

import { compareNumbers, compareValues } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { DateTime, isNumeric, type Numeric, toNumber, type Value } from "../../../base/values.ts";
import { addToDate, isTimeUnit, type TimeUnit } from "../../calendar.ts";
import { compileExpression } from "../../expression/compile.ts";
import { formatExpression, parseExpression } from "../../expression/parse.ts";
import { inputOf } from "../../expression/row-inputs.ts";
import { pathOf } from "../../expression/tree.ts";
import { add } from "../../numbers/arithmetic.ts";
import { Options, requireDoc, wholeNumber } from "../options.ts";
import type { Window } from "../stage.ts";
import type { Partition, Reader, WindowContext } from "./partition.ts";

/** The positions from `start` up to, but without, `end`. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

export interface WindowBounds {
  /** True if documents leave the window as it moves on. */
  readonly slides: boolean;
  readonly holdsCurrent: boolean;
  /** Call the result with each position in turn. Neither end of the span ever moves back. */
  over(partition: Partition): (position: number) => Span;
}

/** An offset from the current document; undefined for "unbounded". */
type Offset = Numeric | undefined;

export function readUnit(unit: Value | undefined): TimeUnit | undefined {
  if (unit === undefined || (typeof unit === "string" && isTimeUnit(unit))) return unit;
  return fail("FailedToParse", `Unknown time unit: ${formatValue(unit)}`);
}

/** Reads the one field that the partition is sorted by. */
export function sortFieldReader(context: WindowContext, owner: string, code: number): Reader {
  const fields = context.sort?.fields ?? [];
  if (fields.length !== 1 || fields[0].meta) fail(code, `${owner} requires a sortBy of exactly one field`);
  return context.readers.ahead(inputOf(pathOf(fields[0].path)));
}

function offsetsOf({ by, lower, upper, unit }: Window, context: WindowContext): Offset[] {
  const mustBeWhole = by === "documents" || unit !== undefined;
  return [lower, upper].map((bound): Offset => {
    if (!bound) return undefined;
    const value = compileExpression(bound, context).constant?.value;
    if (isNumeric(value) && (!mustBeWhole || wholeNumber(value) !== undefined)) return value;
    const found = formatValue(formatExpression(bound));
    const kind = mustBeWhole ? "an integer" : "a number";
    return fail("FailedToParse", `A window's bound is "unbounded", "current" or ${kind}, not ${found}`);
  });
}

function traitsOf(lower: Offset, upper: Offset): Omit<WindowBounds, "over"> {
  return { slides: lower !== undefined, holdsCurrent: toNumber(lower ?? 0) <= 0 && toNumber(upper ?? 0) >= 0 };
}

function documentBounds(lower: Offset, upper: Offset): WindowBounds {
  const before = lower === undefined ? Number.NEGATIVE_INFINITY : toNumber(lower);
  const after = upper === undefined ? Number.POSITIVE_INFINITY : toNumber(upper);
  return {
    ...traitsOf(lower, upper),
    over({ count }) {
      const clamp = (position: number): number => Math.max(0, Math.min(count, position));
      return (position) => ({ start: clamp(position + before), end: clamp(position + after + 1) });
    },
  };
}

function rangeBounds(lower: Offset, upper: Offset, unit: TimeUnit | undefined, context: WindowContext): WindowBounds {
  const read = sortFieldReader(context, "A range window", 5339902);
  if (context.sort?.fields[0].descending) fail(8947401, "A range window requires an ascending sortBy");
  const pointAt: Reader<Numeric> = (partition, position) => {
    const value = read(partition, position);
    if (unit && value instanceof DateTime) return value.ms;
    if (!unit && isNumeric(value)) return value;
    const expected = unit ? "a date" : "a number";
    return fail(unit ? 5429513 : 5429414, `This range window needs ${expected} to sort by, not ${formatValue(value)}`);
  };
  const shift = (point: Numeric, offset: Numeric): Numeric =>
    unit ? addToDate(point as number, unit, toNumber(offset)) : add(point, offset);
  return {
    ...traitsOf(lower, upper),
    over(partition) {
      const { count } = partition;
      let start = 0;
      let end = upper === undefined ? count : 0;
      return (position) => {
        const point = pointAt(partition, position);
        if (lower !== undefined) {
          const low = shift(point, lower);
          while (start < count && compareNumbers(pointAt(partition, start), low) < 0) start++;
        }
        if (upper !== undefined) {
          const high = shift(point, upper);
          while (end < count && compareNumbers(pointAt(partition, end), high) <= 0) end++;
        }
        return { start, end: Math.max(start, end) };
      };
    },
  };
}

export function parseWindow(spec: Value): Window {
  const known = ["documents", "range", "unit"];
  const options = new Options("'window'", requireDoc(spec, "'window'"), known, "FailedToParse");
  const unit = readUnit(options.get("unit"));
  const by = options.get("range") === undefined ? "documents" : "range";
  if (by === "range" && options.get("documents") !== undefined) {
    fail("FailedToParse", "A window has 'documents' or 'range', not both");
  }
  if (by === "documents" && unit) fail("FailedToParse", "A window's 'unit' requires a 'range'");
  const bounds = options.get(by);
  if (bounds === undefined) return { by };
  if (!Array.isArray(bounds) || bounds.length !== 2) {
    fail("FailedToParse", `A window's bounds must be an array of two, but are ${formatValue(bounds)}`);
  }
  const [lower, upper] = bounds.map((bound) =>
    bound === "unbounded" ? undefined : parseExpression(bound === "current" ? 0 : bound),
  );
  return { by, lower, upper, unit };
}

/** Without a window, the bounds are the whole partition. */
export function compileBounds(window: Window | undefined, context: WindowContext): WindowBounds {
  const [lower, upper] = window ? offsetsOf(window, context) : [];
  if (lower !== undefined && upper !== undefined && compareValues(lower, upper) > 0) {
    fail(5339900, `A window's lower bound must not exceed its upper bound: ${formatValue([lower, upper])}`);
  }
  if (window?.by === "range") return rangeBounds(lower, upper, window.unit, context);
  if (!context.sort && (lower ?? upper) !== undefined) fail(5339901, "A window of documents requires a sortBy");
  return documentBounds(lower, upper);
}
