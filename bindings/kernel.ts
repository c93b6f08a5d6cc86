// The engine's calls that need no store. One small instance serves the whole thread.
import { Instance } from "./instance.ts";

export interface Validation {
  /** How many well-formed documents lead the bytes. */
  readonly count: number;
  readonly problem?: "malformed" | "tooDeep";
  /** Where the document with the problem starts. */
  readonly offset: number;
}

const PROBLEMS = [undefined, "malformed", "tooDeep"] as const;

class Kernel {
  private readonly instance = new Instance();
  private readonly exports = this.instance.exports;

  /** The key of the BSON value in the first `length` bytes. */
  encodeKey(type: number, bytes: Uint8Array, length: number, descending: boolean): string {
    this.instance.setInput(bytes, length);
    const keyLength = this.exports.encodeKey(type, descending);
    return this.instance.readKey(this.exports.outputStart() >>> 0, keyLength);
  }

  hashValue(type: number, bytes: Uint8Array, length: number): bigint {
    this.instance.setInput(bytes, length);
    return this.exports.hashValue(type);
  }

  /** Checks BSON documents that lie back to back. The top level is depth 1. */
  validate(bytes: Uint8Array, maxDepth: number): Validation {
    const count = this.exports.validateDocuments(this.instance.setInput(bytes), bytes.length, maxDepth);
    return { count, problem: PROBLEMS[this.exports.validationProblem()], offset: this.exports.validationOffset() };
  }

  /**
   * For each document, how many of the bounds (see `describeBounds`) are at or below its key; -1 if a key path meets an
   * array.
   */
  placeDocuments(placement: Uint8Array, documents: Uint8Array): Int32Array {
    const { instance, exports } = this;
    instance.copyIn(instance.copyIn(instance.reserve(placement.length + documents.length), placement), documents);
    exports.placeDocuments(placement.length);
    return new Int32Array(instance.bytes.buffer, exports.outputStart() >>> 0, exports.outputLength() / 4).slice();
  }
}

let shared: Kernel | undefined;

export function kernel(): Kernel {
  shared ??= new Kernel();
  return shared;
}
