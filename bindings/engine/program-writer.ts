// Writes the descriptions that the engine reads with asm/base/program.ts. The two sides agree on the order alone.
import type { Verdict } from "../../asm/shared.ts";
import { encodeText } from "./text.ts";

export interface KeyField {
  readonly path: string;
  readonly descending?: boolean;
  readonly hashed?: boolean;
  /** A bit for each part of the path, from the first, at which the catalog knows of arrays. */
  readonly arrayDepths?: number;
}

/** Tests the BSON value at that place of the engine's memory. It must not call the engine that asks. */
export type Judge = (bytes: Buffer, type: number, at: number) => keyof typeof Verdict;
/**
 * Reads its inputs at that place, each a type's byte and a value, and says "yes" if it has written its result over them in
 * the same form. It must not call the engine either.
 */
export type Computation = (bytes: Buffer, at: number) => keyof typeof Verdict;

/** The host's functions that a program names, by their numbers. */
export interface Callbacks {
  readonly judges: Judge[];
  readonly computations: Computation[];
}

const FIRST_BYTES = 512;
const ARRAY_INDEX = /^\d+$/;

export class ProgramWriter {
  /** The paths that each count as one top-level name, in whose place the engine puts each element of an array. */
  readonly unwound: string[] = [];
  readonly callbacks: Callbacks = { judges: [], computations: [] };
  private bytes = Buffer.allocUnsafe(FIRST_BYTES);
  private length = 0;
  /** The top-level names that the paths start with. They lead the finished program. */
  private readonly topNames = new Map<string, number>();

  integer(value: number): void {
    const at = this.extend(4);
    const { bytes } = this;
    bytes[at] = value;
    bytes[at + 1] = value >> 8;
    bytes[at + 2] = value >> 16;
    bytes[at + 3] = value >> 24;
  }

  flag(value: boolean | undefined): void {
    this.integer(value ? 1 : 0);
  }

  float(value: number): void {
    const at = this.extend(8);
    this.bytes.writeDoubleLE(value, at);
  }

  /** Bytes that are given one to a character. */
  key(key: string): void {
    this.integer(key.length);
    const at = this.extend(key.length);
    const { bytes } = this;
    for (let i = 0; i < key.length; i++) bytes[at + i] = key.charCodeAt(i);
  }

  text(text: string): void {
    this.key(isAscii(text) ? text : encodeText(text).toString("latin1"));
  }

  list<T>(items: readonly T[], write: (item: T) => void): void {
    this.integer(items.length);
    for (const item of items) write(item);
  }

  keys(keys: readonly string[]): void {
    this.list(keys, (key) => this.key(key));
  }

  path(path: string): void {
    const unwound = this.unwound.findLast((each) => `${path}.`.startsWith(`${each}.`));
    const parts = path.split(".");
    if (unwound !== undefined) parts.splice(0, unwound.split(".").length, unwound);
    const number = this.topNames.get(parts[0]) ?? this.topNames.size;
    this.topNames.set(parts[0], number);
    this.integer(number);
    this.partsBelow(parts.slice(1));
  }

  /** A path that starts inside a value, not at the top of the document. */
  relativePath(path: string): void {
    this.integer(0);
    this.partsBelow(path === "" ? [] : path.split("."));
  }

  keyPattern(fields: readonly KeyField[]): void {
    this.list(fields, (field) => {
      this.path(field.path);
      this.flag(field.descending);
      this.flag(field.hashed);
      this.integer(field.arrayDepths ?? 0);
    });
  }

  finish(): Buffer {
    const bodyLength = this.length;
    this.list([...this.topNames.keys()], (name) => this.text(name));
    const headLength = this.length - bodyLength;
    this.extend(bodyLength);
    this.bytes.copyWithin(bodyLength + headLength, 0, bodyLength);
    return this.bytes.subarray(bodyLength, this.length);
  }

  private partsBelow(parts: string[]): void {
    this.list(parts, (part) => this.text(part));
    this.flag(parts.some((part) => ARRAY_INDEX.test(part)));
  }

  private extend(count: number): number {
    const at = this.length;
    this.length += count;
    if (this.length > this.bytes.length) this.bytes = Buffer.concat([this.bytes], this.length * 2);
    return at;
  }
}

function isAscii(text: string): boolean {
  for (let i = 0; i < text.length; i++) {
    if (text.charCodeAt(i) > 0x7f) return false;
  }
  return true;
}
