// The engine's calls that need no store. One small instance serves the whole thread.
import { BsonProblem } from "../../asm/shared.ts";
import type { Address } from "./exports.ts";
import { type Allocator, Instance } from "./instance.ts";

export interface BsonValidation {
  /** How many well-formed documents lead the bytes. */
  readonly count: number;
  readonly problem?: "malformed" | "tooDeep";
  /** Where the document with the problem starts. */
  readonly offset: number;
}

const PROBLEMS = {
  [BsonProblem.none]: undefined,
  [BsonProblem.malformed]: "malformed",
  [BsonProblem.tooDeep]: "tooDeep",
} as const;
const MOST_KNOWN_BOUNDS = 64;

class Kernel {
  private readonly instance = new Instance();
  private readonly exports = this.instance.exports;
  private readonly knownBounds = new Map<Uint8Array, Address>();

  /** The key of the BSON value in the first `length` bytes. */
  encodeKey(type: number, bytes: Uint8Array, length: number, descending: boolean): string {
    this.instance.setInput(bytes, length);
    const keyLength = this.exports.encodeKey(type, descending);
    return this.instance.readKey(this.exports.outputStart() >>> 0, keyLength);
  }

  /** The compound keys of the values in the first `length` bytes. asm/kernel.ts has the layouts. */
  encodeKeys(bytes: Uint8Array, length: number, width: number): Buffer {
    this.instance.setInput(bytes, length);
    this.exports.encodeKeys(width);
    return this.instance.takeOutput();
  }

  hashValue(type: number, bytes: Uint8Array, length: number): bigint {
    this.instance.setInput(bytes, length);
    return this.exports.hashValue(type);
  }

  /** Checks BSON documents that lie back to back. The top level is depth 1. */
  validate(bytes: Uint8Array, maxDepth: number): BsonValidation {
    const count = this.exports.validateDocuments(this.instance.setInput(bytes), bytes.length, maxDepth);
    return { count, problem: PROBLEMS[this.exports.validationProblem()], offset: this.exports.validationOffset() };
  }

  /** For each document, how many of the bounds are at or below its key; -1 if a key path meets an array. */
  placeDocuments(bounds: Uint8Array, documents: Uint8Array): Int32Array {
    const { instance, exports } = this;
    const address = this.addressOf(bounds);
    instance.setInput(documents);
    exports.placeDocuments(address);
    return new Int32Array(instance.bytes.buffer, exports.outputStart() >>> 0, exports.outputLength() / 4).slice();
  }

  /** The same for a key of one field, whose BSON value is in the first `length` bytes. */
  placeValue(bounds: Uint8Array, type: number, bytes: Uint8Array, length: number): number {
    const address = this.addressOf(bounds);
    this.instance.setInput(bytes, length);
    return this.exports.placeValue(address, type);
  }

  /** Copies each document to its offset in `length` new bytes. One whose offset is negative is left out. */
  arrange(documents: Uint8Array, offsets: Int32Array, length: number, allocate: Allocator): Buffer {
    const { instance } = this;
    const start = instance.reserve(offsets.byteLength + documents.length);
    instance.copyIn(instance.copyIn(start, new Uint8Array(offsets.buffer)), documents);
    this.exports.arrangeDocuments(offsets.length, length);
    return instance.takeOutput(allocate);
  }

  /** The bounds are what `describeBounds` made, and are read in only the first time. This overwrites the input. */
  private addressOf(bounds: Uint8Array): Address {
    const { knownBounds, exports } = this;
    const known = knownBounds.get(bounds);
    if (known !== undefined) return known;
    if (knownBounds.size === MOST_KNOWN_BOUNDS) {
      const [[oldest, address]] = knownBounds;
      exports.freeBounds(address);
      knownBounds.delete(oldest);
    }
    this.instance.setInput(bounds);
    const address = exports.newBounds();
    knownBounds.set(bounds, address);
    return address;
  }
}

let shared: Kernel | undefined;

export function kernel(): Kernel {
  shared ??= new Kernel();
  return shared;
}
