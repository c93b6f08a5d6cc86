// The parts of a scan's program (programs.ts) that say which entries of an index it reads, and what it takes from them.
import { KeyForm } from "../../asm/shared.ts";
import type { KeyField, ProgramWriter } from "./program-writer.ts";
import { MAX_RECORD_KEY_BYTES, type RecordKey, writeRecordKey } from "./record-key.ts";
import type { TreeId } from "./view.ts";

/** The pieces of a key: fixed bytes, and parameters, each made into a key in one of several ways. */
export type KeyTemplate = readonly (string | { readonly parameter: number; readonly form: keyof typeof KeyForm })[];

/** A range of keys that depends on parameters. Each end is the prefix followed by its own template. */
export interface RangeTemplate {
  readonly prefix: KeyTemplate;
  readonly low: KeyTemplate;
  readonly high: KeyTemplate;
}

type Range = { readonly low: string; readonly high: string } | RangeTemplate;

export type Segment = Range & {
  /** The records' tree or an index's. */
  readonly tree: TreeId;
  readonly unique: boolean;
  readonly reverse: boolean;
  /** If true, `low` is no bound but the keys of some records, back to back. Those that exist are read in that order. */
  readonly namesRecords?: boolean;
  /** For each of the key's leading fields, the disjoint ranges that its part must be in, in the order of the scan. */
  readonly fieldBounds?: readonly { readonly descending: boolean; readonly ranges: readonly Range[] }[];
};

/** The document that an index entry stands for. It has the `paths`, which are among the index's `fields`. */
export interface KeyFields {
  readonly fields: readonly KeyField[];
  readonly paths: readonly string[];
  /** Without this, an entry that has a null gives no document, as its record may lack the field. */
  readonly takesMissingAsNull: boolean;
}

/** A field of an index, with what is left of its path below some object. */
interface Member {
  readonly parts: readonly string[];
  readonly position: number;
}

/** A range whose ends are given each time that its scan starts, as the parameters that `aimAt` makes. */
export const AIMED_RANGE: RangeTemplate = {
  prefix: [],
  low: [{ parameter: 0, form: "verbatim" }],
  high: [{ parameter: 1, form: "verbatim" }],
};

const BINARY_TYPE = 5;
/** A parameter's type, its length and its subtype. */
const BINARY_HEAD_BYTES = 6;

export function aimAt({ low, high }: { readonly low: string; readonly high: string }): {
  bytes: Buffer;
  length: number;
} {
  const bytes = Buffer.allocUnsafe(2 * BINARY_HEAD_BYTES + low.length + high.length);
  let at = 0;
  for (const key of [low, high]) {
    bytes[at] = BINARY_TYPE;
    bytes.writeInt32LE(key.length, at + 1);
    at += BINARY_HEAD_BYTES + bytes.write(key, at + BINARY_HEAD_BYTES, "latin1");
  }
  return { bytes, length: at };
}

/** The records that are given each time that the scan starts, as the parameters that `listOf` makes. */
export const RECORD_LIST = { ...AIMED_RANGE, unique: false, reverse: false, namesRecords: true };

export function listOf(recordKeys: readonly RecordKey[]): { bytes: Buffer; length: number } {
  const keys = Buffer.allocUnsafe(recordKeys.length * MAX_RECORD_KEY_BYTES);
  const length = recordKeys.reduce((at, recordKey) => writeRecordKey(recordKey, keys, at), 0);
  return aimAt({ low: keys.toString("latin1", 0, length), high: "" });
}

export function writeSegment(writer: ProgramWriter, segment: Segment): void {
  writer.integer(segment.tree);
  writer.flag(segment.unique);
  writer.flag(segment.reverse);
  writer.flag(segment.namesRecords);
  writeRange(writer, segment);
  writer.flag(segment.fieldBounds !== undefined);
  if (!segment.fieldBounds) return;
  writer.list(segment.fieldBounds, ({ descending, ranges }) => {
    writer.flag(descending);
    writer.list(ranges, (range) => writeRange(writer, range));
  });
}

function writeRange(writer: ProgramWriter, range: Range): void {
  writer.flag("prefix" in range);
  if ("prefix" in range) {
    for (const template of [range.prefix, range.low, range.high]) writeKeyTemplate(writer, template);
  } else {
    writer.key(range.low);
    writer.key(range.high);
  }
}

function writeKeyTemplate(writer: ProgramWriter, template: KeyTemplate): void {
  writer.list(template, (part) => {
    writer.flag(typeof part !== "string");
    if (typeof part === "string") return writer.key(part);
    writer.integer(part.parameter);
    writer.integer(KeyForm[part.form]);
  });
}

/** Writes a bit for each field, which is set if the field passes the test. */
export function writeFieldMask(
  writer: ProgramWriter,
  fields: readonly KeyField[],
  test: (field: KeyField) => unknown,
): void {
  writer.integer(fields.reduce((mask, field, i) => (test(field) ? mask | (1 << i) : mask), 0));
}

export function writeKeyFields(writer: ProgramWriter, { fields, paths, takesMissingAsNull }: KeyFields): void {
  writer.flag(takesMissingAsNull);
  writer.integer(fields.length);
  writeFieldMask(writer, fields, ({ descending }) => descending);
  writeMembers(
    writer,
    fields.flatMap(({ path }, position) => (paths.includes(path) ? { parts: path.split("."), position } : [])),
  );
}

function writeMembers(writer: ProgramWriter, members: readonly Member[]): void {
  const names = new Set(members.flatMap(({ parts }) => parts.slice(0, 1)));
  writer.list([...names], (name) => {
    const named = members.filter(({ parts }) => parts[0] === name);
    writer.text(name);
    writer.integer(named[0].position);
    writeMembers(
      writer,
      named.map(({ parts, position }) => ({ parts: parts.slice(1), position })),
    );
  });
}
