// Loads the WebAssembly, and moves bytes in and out of an instance's memory.

import { Verdict } from "../../asm/shared.ts";
import { ENGINE_BASE64 } from "../generated/engine.ts";
import type { Address, EngineExports, EngineImports } from "./exports.ts";

/** Up to this length, a loop copies quicker than a native call. */
const SHORT_COPY_BYTES = 48;

export type Allocator = (length: number) => Buffer;

/** Node's global `Buffer` is a getter, which each point read would call. */
const { allocUnsafe } = Buffer;

let compiled: WebAssembly.Module | undefined;

const NO_FILES: EngineImports = {
  readPage: () => false,
  writePage: () => false,
  judgeValue: () => Verdict.maybe,
  computeValue: () => Verdict.maybe,
  reportDamage: () => undefined,
  reportGrowth: () => undefined,
};

export class Instance {
  readonly exports: EngineExports;
  /** Where in `floats` the engine says where a scan's results are. */
  readonly resultPlaces: number;
  /** What the last failed assertion said. */
  assertion: string | undefined;
  private memory = new ArrayBuffer(0);
  private view = Buffer.from(this.memory);
  private floatView = new Float64Array(this.memory);

  constructor(host: EngineImports = NO_FILES) {
    compiled ??= new WebAssembly.Module(Buffer.from(ENGINE_BASE64, "base64"));
    const abort = (message: Address, file: Address, line: number): void => {
      this.assertion = `${this.readString(message)} (${this.readString(file)}:${line})`;
    };
    const instance = new WebAssembly.Instance(compiled, { host: { ...host }, env: { abort } });
    // The original is a dictionary, in which each call would have to look its function up.
    this.exports = { ...instance.exports } as unknown as EngineExports;
    this.resultPlaces = this.exports.resultPlaces() >>> 3;
  }

  /** All of the memory. Any call may grow it, which empties older views, so never keep this one. */
  get bytes(): Buffer {
    if (this.view.length === 0) this.renewViews();
    return this.view;
  }

  /** The same memory as doubles. The engine's buffers are aligned for this. */
  get floats(): Float64Array {
    if (this.floatView.length === 0) this.renewViews();
    return this.floatView;
  }

  /** Makes room for the next call's input. */
  reserve(length: number): number {
    return this.exports.reserveInput(length) >>> 0;
  }

  /** Copies the first `length` bytes of the source to an address, and answers with the address past them. */
  copyIn(at: number, source: Uint8Array, length = source.length): number {
    const { bytes } = this;
    if (length <= SHORT_COPY_BYTES) for (let i = 0; i < length; i++) bytes[at + i] = source[i];
    else bytes.set(length === source.length ? source : new Uint8Array(source.buffer, source.byteOffset, length), at);
    return at + length;
  }

  /** Makes the bytes the next call's input, and answers with their address. */
  setInput(source: Uint8Array, length = source.length): number {
    const at = this.reserve(length);
    this.copyIn(at, source, length);
    return at;
  }

  copyOut(start: number, length: number, allocate: Allocator = allocUnsafe): Buffer {
    const copy = allocate(length);
    if (this.view.length === 0) this.renewViews();
    copy.set(new Uint8Array(this.memory, start, length));
    return copy;
  }

  /** A copy of the last call's output. */
  takeOutput(allocate?: Allocator): Buffer {
    return this.copyOut(this.exports.outputStart() >>> 0, this.exports.outputLength(), allocate);
  }

  /** A copy of the BSON document at the address. */
  copyDocument(start: number): Buffer {
    return this.copyOut(start, this.bytes.readInt32LE(start));
  }

  /** Bytes as a string, one to a character. */
  readKey(start: number, length: number): string {
    return this.bytes.toString("latin1", start, start + length);
  }

  private renewViews(): void {
    this.memory = this.exports.memory.buffer;
    this.view = Buffer.from(this.memory);
    this.floatView = new Float64Array(this.memory);
  }

  private readString(address: Address): string {
    const start = address >>> 0;
    return start === 0 ? "" : this.bytes.toString("utf16le", start, start + this.bytes.readUInt32LE(start - 4));
  }
}
