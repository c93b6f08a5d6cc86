// The header of a data file, which names its last checkpoint. Page 0 has two copies, in separate sectors. They are
// written one after the other, with a sync between, so one is always whole. Integers are little-endian.
//
//    0  u8[16]  "Shardlite store\0"
//   16  u32     format version
//   20  u32     a bit for each feature that a reader must know
//   24  u32     1 if the store was closed cleanly
//   28  u32     the salt of the journal's records
//   32  f64     the checkpoint's number
//   40  f64     the sequence number of the last journal record that it includes
//   48  u8[12]  its manifest: page, stamp and length
//   60  u32     checksum of the bytes before
import type { DiskFile } from "../host/disk.ts";
import { damage, type Engine } from "./engine.ts";
import { StorageError } from "./storage-error.ts";

const FORMAT_VERSION = 1;
const KNOWN_FEATURES = 0;
const MAGIC = Buffer.from("Shardlite store\0");
export const HEADER_BYTES = 64;
const CHECKSUM_OFFSET = 60;
export const HEADER_POSITIONS = [0, 8192] as const;

export interface Header {
  readonly isClean: boolean;
  readonly salt: number;
  readonly checkpoint: number;
  readonly sequence: number;
  readonly manifest: Buffer;
}

export function encodeHeader(engine: Engine, header: Header): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  MAGIC.copy(bytes);
  bytes.writeUInt32LE(FORMAT_VERSION, 16);
  bytes.writeUInt32LE(Number(header.isClean), 24);
  bytes.writeUInt32LE(header.salt, 28);
  bytes.writeDoubleLE(header.checkpoint, 32);
  bytes.writeDoubleLE(header.sequence, 40);
  header.manifest.copy(bytes, 48);
  bytes.writeUInt32LE(engine.checksum(bytes.subarray(0, CHECKSUM_OFFSET), 0), CHECKSUM_OFFSET);
  return bytes;
}

export function writeHeader(engine: Engine, file: DiskFile, position: number, header: Header): void {
  file.write(encodeHeader(engine, header), 0, HEADER_BYTES, position);
}

export class NewerFormat extends StorageError {}

export interface FoundHeader {
  /** The newest whole one. */
  readonly header: Header;
  /** Where a copy is that is older or broken, if one is. */
  readonly stalePosition: number | undefined;
  readonly isCopyBroken: boolean;
}

export function readHeader(engine: Engine, file: DiskFile): FoundHeader {
  const copies = HEADER_POSITIONS.map((position) => {
    const bytes = Buffer.alloc(HEADER_BYTES);
    file.read(bytes, 0, HEADER_BYTES, position);
    return bytes;
  });
  if (!copies.some(hasMagic)) {
    throw new StorageError("UnsupportedFormat", `${file.path} is not a Shardlite data file. It was left as it is.`);
  }
  const headers = copies.map((bytes) => parse(engine, file.path, bytes));
  const numbers = headers.map((header) => header?.checkpoint ?? -1);
  const newest = numbers[0] >= numbers[1] ? 0 : 1;
  const header = headers[newest];
  if (!header) throw damage(file.path, "both copies of its header fail their checksums");
  const stalePosition = numbers[0] === numbers[1] ? undefined : HEADER_POSITIONS[1 - newest];
  return { header, stalePosition, isCopyBroken: headers.includes(undefined) };
}

function hasMagic(bytes: Buffer): boolean {
  return MAGIC.equals(bytes.subarray(0, MAGIC.length));
}

function parse(engine: Engine, path: string, bytes: Buffer): Header | undefined {
  if (engine.checksum(bytes.subarray(0, CHECKSUM_OFFSET), 0) !== bytes.readUInt32LE(CHECKSUM_OFFSET)) return undefined;
  const version = bytes.readUInt32LE(16);
  const unknownFeatures = bytes.readUInt32LE(20) & ~KNOWN_FEATURES;
  if (version > FORMAT_VERSION || unknownFeatures !== 0) {
    const needs = version > FORMAT_VERSION ? `format version ${version}` : `format features ${unknownFeatures}`;
    throw new NewerFormat(
      "UnsupportedFormat",
      `${path} has ${needs}, and this Shardlite reads up to version ${FORMAT_VERSION}. Upgrade Shardlite to open it.`,
    );
  }
  return {
    isClean: bytes.readUInt32LE(24) === 1,
    salt: bytes.readUInt32LE(28),
    checkpoint: bytes.readDoubleLE(32),
    sequence: bytes.readDoubleLE(40),
    manifest: bytes.subarray(48, 60),
  };
}
