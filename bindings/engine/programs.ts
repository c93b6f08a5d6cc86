// What the host can ask a scan or a table to do, and how that is written for the engine. Keys and bounds have one byte
// to a character.
import { AccumulatorKind, Comparison, OperandKind, ProjectionMode, SinkKind, TestKind } from "../../asm/shared.ts";
import { type KeyFields, type Segment, writeFieldMask, writeKeyFields, writeSegment } from "./index-programs.ts";
import { type Computation, type Judge, type KeyField, ProgramWriter } from "./program-writer.ts";
import type { TreeId } from "./view.ts";

/** A test of the values at a path. Below an "anyObject" or an "anyValue" the path starts at the array's element. */
interface PathTest {
  readonly path: string;
  /** BSON types on which only the host can decide. */
  readonly doubtfulTypes?: readonly number[];
}

export interface RangesTest extends PathTest {
  readonly kind: "ranges";
  /** Ascending pairs: a value matches if its key is from the first of a pair up to, but without, the second. */
  readonly bounds: readonly string[];
  readonly matchesMissing?: boolean;
}

/** A comparison with a value of the same type rank. The value is not null, and in an inequality not NaN. */
export interface CompareTest extends PathTest {
  readonly kind: "compare";
  readonly operator: keyof typeof Comparison;
  /** The index of a parameter, or a BSON value. */
  readonly value: number | { readonly type: number; readonly bytes: string };
}

export interface HostTest extends PathTest {
  readonly kind: "host";
  readonly judge: Judge;
}

/** An aggregation expression. asm/expression/operand.ts says what `variant` means to each operator. */
export interface Operand {
  readonly operator: keyof typeof OperandKind;
  readonly variant?: number;
  readonly path?: string;
  /** A constant's BSON value, whose type is the variant. */
  readonly bytes?: string;
  readonly operands?: readonly Operand[];
  /** The names of an object's fields, or the path below a variable. */
  readonly names?: readonly string[];
  readonly compute?: Computation;
}

export type Test =
  | { readonly kind: "expression"; readonly operand: Operand }
  | { readonly kind: "unknown" }
  | { readonly kind: "and" | "or" | "not"; readonly children: readonly Test[] }
  | RangesTest
  | CompareTest
  | HostTest
  | (PathTest &
      (
        | { readonly kind: "exists" }
        | { readonly kind: "size"; readonly size: number }
        | { readonly kind: "anyObject" | "anyValue"; readonly children: readonly [Test] }
        | { readonly kind: "types"; readonly types: readonly number[] }
        | { readonly kind: "contains"; readonly text: string }
        // The table is the bytes that asm/scan/text.ts or asm/scan/region.ts describes.
        | { readonly kind: "table" | "region"; readonly table: string }
        | { readonly kind: "modulo"; readonly divisor: number; readonly remainder: number }
        // The text is ASCII in lower case, and matches in either case.
        | { readonly kind: "folded"; readonly text: string; readonly anchored: boolean }
      ));

export interface IndexLayout {
  readonly tree: TreeId;
  readonly unique: boolean;
  readonly sparse: boolean;
  /** Whether only the host can make its keys. */
  readonly onHost: boolean;
  readonly fields: readonly KeyField[];
}

export interface PlainProjection {
  readonly include: boolean;
  readonly paths: readonly string[];
  /** Whether an included path that cannot go on keeps the value that stops it. */
  readonly trims?: boolean;
}

export interface SortOperand {
  readonly operand: Operand;
  readonly descending?: boolean;
  /** Whether a value that is text, or may hold some, is left to the host. */
  readonly isCollated?: boolean;
}

/** An array that gives a row for each element. No later path may lead to an object that holds it. */
export interface Unwind {
  readonly path: string;
  readonly preservesEmpty: boolean;
  /** The top-level field that gets the element's position. */
  readonly indexName?: string;
  /** Computes the array, whose path is then a name that no stored field has. */
  readonly operand?: Operand;
}

/** What is grouped or ranked in place of the documents. */
export interface Rows {
  readonly unwinds?: readonly Unwind[];
  readonly filter?: Test;
}

export interface Accumulator {
  readonly name: string;
  readonly operator: keyof typeof AccumulatorKind;
  /** For a count, the int32 that each row adds. */
  readonly operand: Operand;
  /** What "first" and "last" go by. Without any, they go by the order of the scan. */
  readonly sort?: readonly SortOperand[];
  /** How many values "first", "last", "min" or "max" list. With none, the result is the one value itself. */
  readonly limit?: number;
}

export interface Grouping {
  readonly keys: readonly Operand[];
  /** The names of the keys in a group's `_id`. Without any, the one key is the `_id`. */
  readonly names: readonly string[];
  readonly takesMissingAsNull: boolean;
  readonly accumulators: readonly Accumulator[];
  /** Whether it matters which keys come first, as where the host merges several into one. */
  readonly keepsKeyOrder?: boolean;
}

export type Sink =
  | { readonly kind: "count" | "recordIds" }
  /** With a sort, each document comes with its key. They are not put in order. */
  | { readonly kind: "documents"; readonly projection?: PlainProjection; readonly sort?: readonly SortOperand[] }
  | { readonly kind: "top"; readonly rows?: Rows; readonly sort: readonly SortOperand[]; readonly limit: number }
  /** The projection trims the documents that are left to the host. */
  | {
      readonly kind: "groups";
      readonly rows?: Rows;
      readonly grouping: Grouping;
      readonly projection?: PlainProjection;
    }
  | { readonly kind: "index"; readonly index: IndexLayout };

export interface ScanProgram {
  readonly records: TreeId;
  readonly segments: readonly Segment[];
  /** Whether the segments differ only in one parameter. They are then read in the order of its values, each value once. */
  readonly isListed?: boolean;
  /** Reads each match's document even if nothing else needs it, to measure it. */
  readonly measures?: boolean;
  /** Whether a record that the segments name twice counts once. */
  readonly distinct?: boolean;
  /** What stands for a record, if the one index has all that is needed of it. */
  readonly covering?: KeyFields;
  readonly predicate?: Test;
  readonly sink: Sink;
  /** A test that an entry of the one index must pass before its record is read. */
  readonly indexCondition?: { readonly fields: KeyFields; readonly test: Test };
  readonly distinctScan?: DistinctScan;
  /** Gives each match, even a doubtful one, a sort key: its index key from the field at this position on. */
  readonly keysFrom?: number;
  /** Whether all the matches will be taken, and may come in any order. */
  readonly allowsAnyOrder?: boolean;
}

/** Lets a scan of one index pass over the rest of a group of entries, once it has found a match in that group. */
interface DistinctScan {
  readonly fields: readonly KeyField[];
  /** The entries of a group agree in this many leading fields. */
  readonly width: number;
  /** Whether it stops at the group's last entry too. The scan must then have no predicate. */
  readonly takesLast: boolean;
  /** A match does not count for this if its key is undefined at one of these paths, or null and fails `nullTest`. */
  readonly needingValues: readonly string[];
  readonly nullTest?: Test;
}

function optional<T>(writer: ProgramWriter, value: T | undefined, write: (value: T) => void): void {
  writer.flag(value !== undefined);
  if (value !== undefined) write(value);
}

export function describeTable(records: TreeId, indexes: readonly IndexLayout[]): Buffer {
  const writer = new ProgramWriter();
  writer.integer(records);
  writer.list(indexes, (index) => writeIndex(writer, index));
  return writer.finish();
}

/** A key pattern, and ascending bounds on its keys. */
export function describeBounds(fields: readonly KeyField[], bounds: readonly string[]): Buffer {
  const writer = new ProgramWriter();
  writer.keyPattern(fields);
  writer.keys(bounds);
  return writer.finish();
}

export function describeScan(scan: ScanProgram, writer: ProgramWriter): Buffer {
  const { predicate, sink } = scan;
  writer.integer(scan.records);
  writer.list(scan.segments, (segment) => writeSegment(writer, segment));
  writer.flag(scan.isListed);
  writer.flag(
    Boolean(scan.measures || predicate || scan.distinctScan) || (sink.kind !== "count" && sink.kind !== "recordIds"),
  );
  writer.flag(scan.distinct);
  optional(writer, predicate, (test) => writeTest(writer, test, false));
  writeSink(writer, sink);
  optional(writer, scan.covering, (fields) => writeKeyFields(writer, fields));
  optional(writer, scan.indexCondition, ({ fields, test }) => {
    writeKeyFields(writer, fields);
    writeTest(writer, test, false);
  });
  optional(writer, scan.distinctScan, (distinct) => writeDistinctScan(writer, distinct));
  writer.integer(scan.keysFrom ?? -1);
  writer.flag(scan.allowsAnyOrder);
  return writer.finish();
}

function writeDistinctScan(
  writer: ProgramWriter,
  { fields, width, takesLast, needingValues, nullTest }: DistinctScan,
): void {
  writer.integer(width);
  writer.flag(takesLast);
  writeFieldMask(writer, fields, ({ descending }) => descending);
  writeFieldMask(writer, fields, ({ path }) => needingValues.includes(path));
  optional(writer, nullTest, (test) => writeTest(writer, test, false));
}

function writeComparison(writer: ProgramWriter, { operator, value }: CompareTest): void {
  writer.integer(Comparison[operator]);
  writer.integer(typeof value === "number" ? value : -1);
  if (typeof value === "number") return;
  writer.integer(value.type);
  writer.key(value.bytes);
}

function writeIndex(writer: ProgramWriter, index: IndexLayout): void {
  writer.integer(index.tree);
  writer.flag(index.unique);
  writer.flag(index.sparse);
  writer.flag(index.onHost);
  writer.keyPattern(index.onHost ? [] : index.fields);
}

function typeMask(types: readonly number[] = []): number {
  return types.reduce((mask, type) => mask | (1 << (type === 255 ? 31 : Math.min(type, 30))), 0);
}

/** A bit for each rank, which is the upper five bits of a key's first byte, that the ranges touch. */
function rankMask(bounds: readonly string[]): number {
  let mask = 0;
  for (let i = 0; i < bounds.length; i += 2) {
    const last = bounds[i + 1].charCodeAt(0) >> 3;
    for (let rank = bounds[i].charCodeAt(0) >> 3; rank <= last; rank++) mask |= 1 << rank;
  }
  return mask;
}

function numberOf(test: Test): number {
  if (test.kind === "ranges") return rankMask(test.bounds);
  if (test.kind === "types") return typeMask(test.types);
  if (test.kind === "folded") return Number(test.anchored);
  return test.kind === "size" ? test.size : 0;
}

function writeTest(writer: ProgramWriter, test: Test, isRelative: boolean): void {
  writer.integer(TestKind[test.kind]);
  if (test.kind === "expression") writeOperand(writer, test.operand);
  if ("path" in test) {
    if (isRelative) writer.relativePath(test.path);
    else writer.path(test.path);
    writer.integer(test.kind === "host" ? writer.callbacks.judges.push(test.judge) - 1 : numberOf(test));
    writer.integer(typeMask(test.doubtfulTypes));
    if ("table" in test) optional(writer, test.table, (table) => writer.key(table));
    else optional(writer, "text" in test ? test.text : undefined, (text) => writer.text(text));
  }
  if (test.kind === "ranges") {
    writer.flag(test.matchesMissing);
    writer.keys(test.bounds);
  }
  if (test.kind === "compare") writeComparison(writer, test);
  if (test.kind === "modulo") for (const number of [test.divisor, test.remainder]) writer.float(number);
  writer.list("children" in test ? test.children : [], (child) =>
    writeTest(writer, child, isRelative || "path" in test),
  );
}

function writeOperand(
  writer: ProgramWriter,
  { operator, variant = 0, path, bytes, operands = [], names, compute }: Operand,
): void {
  writer.integer(OperandKind[operator]);
  writer.integer(compute ? numberOfComputation(writer, compute) : variant);
  if (path !== undefined) writer.path(path);
  else if (bytes !== undefined) writer.key(bytes);
  else writer.list(operands, (operand) => writeOperand(writer, operand));
  if (names) writer.list(names, (name) => writer.text(name));
}

/** An operand that is written out several times keeps its number, by which the engine remembers its results. */
function numberOfComputation({ callbacks: { computations } }: ProgramWriter, compute: Computation): number {
  const known = computations.indexOf(compute);
  return known < 0 ? computations.push(compute) - 1 : known;
}

function writeSink(writer: ProgramWriter, sink: Sink): void {
  writer.integer(SinkKind[sink.kind]);
  if (sink.kind === "documents" || sink.kind === "groups") {
    optional(writer, sink.projection, ({ include, paths, trims }) => {
      writer.integer(trims ? ProjectionMode.trim : include ? ProjectionMode.keep : ProjectionMode.drop);
      writePathTree(
        writer,
        paths.map((path) => path.split(".")),
      );
    });
  }
  if (sink.kind === "top" || sink.kind === "groups") writeRows(writer, sink.rows ?? {});
  if (sink.kind === "documents" || sink.kind === "top") writeSort(writer, sink.sort ?? []);
  if (sink.kind === "top") writer.integer(sink.limit);
  if (sink.kind === "groups") writeGrouping(writer, sink.grouping);
  if (sink.kind === "index") writeIndex(writer, sink.index);
  writer.unwound.length = 0;
}

function writeRows(writer: ProgramWriter, { unwinds = [], filter }: Rows): void {
  writer.list(unwinds, ({ path, preservesEmpty, indexName, operand }) => {
    writeOperand(writer, operand ?? { operator: "path", path });
    writer.unwound.push(path);
    writer.path(path);
    writer.flag(preservesEmpty);
    optional(writer, indexName, (name) => writer.path(name));
  });
  optional(writer, filter, (test) => writeTest(writer, test, false));
}

function writeSort(writer: ProgramWriter, sort: readonly SortOperand[]): void {
  writer.list(sort, ({ operand, descending, isCollated }) => {
    writeOperand(writer, operand);
    writer.flag(descending);
    writer.flag(isCollated);
  });
}

function writePathTree(writer: ProgramWriter, paths: readonly string[][]): void {
  const below = new Map<string, string[][]>();
  for (const [name, ...rest] of paths) {
    const siblings = below.get(name) ?? [];
    if (rest.length > 0) siblings.push(rest);
    below.set(name, siblings);
  }
  writer.list([...below.keys()], (name) => writer.text(name));
  for (const rests of below.values()) writePathTree(writer, rests);
}

/** Whether the result depends on the order of the scan, which also settles the ties of a sort. */
export function keepsOrder({
  accumulators,
  keepsKeyOrder = false,
}: Pick<Grouping, "accumulators" | "keepsKeyOrder">): boolean {
  return keepsKeyOrder || accumulators.some(({ operator }) => AccumulatorKind[operator] >= AccumulatorKind.all);
}

function writeGrouping(writer: ProgramWriter, grouping: Grouping): void {
  writer.flag(keepsOrder(grouping));
  writer.flag(grouping.takesMissingAsNull);
  writer.list(grouping.names, (name) => writer.text(name));
  writer.list(grouping.keys, (key) => writeOperand(writer, key));
  writer.list(grouping.accumulators, ({ name, operator, operand, sort = [], limit = 0 }) => {
    writer.integer(AccumulatorKind[operator]);
    writer.text(name);
    writeOperand(writer, operand);
    if (AccumulatorKind[operator] < AccumulatorKind.min) return;
    writer.integer(limit);
    writeSort(writer, sort);
  });
}
