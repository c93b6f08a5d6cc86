// The temporary file of a stage that spills. Its failures become errors with a code.
import type { Disk, DiskFile } from "../../../bindings/host/disk.ts";
import { hasSystemCode } from "../../../bindings/host/system-error.ts";
import { BsonWriter } from "../../base/encode.ts";
import { fail } from "../../base/errors.ts";

const WRITE_BYTES = 256 * 1024;

function guarded<T>(work: () => T): T {
  try {
    return work();
  } catch (cause) {
    const codeName = hasSystemCode(cause, "ENOSPC", "EDQUOT") ? "OutOfDiskSpace" : "FileStreamFailed";
    return fail(
      codeName,
      `Cannot use a temporary file in the system's temporary directory: ${(cause as Error).message}`,
      { cause },
    );
  }
}

/** An append-only temporary file. */
export class SpillFile {
  private readonly file: DiskFile;
  private written = 0;
  /** Append here, then call `flushIfFull`. */
  readonly pending = new BsonWriter(2 * WRITE_BYTES);

  constructor(disk: Disk) {
    this.file = guarded(() => disk.openTemporary());
  }

  get size(): number {
    return this.written + this.pending.length;
  }

  flushIfFull(): void {
    if (this.pending.length >= WRITE_BYTES) this.flush();
  }

  private flush(): void {
    const { bytes, length } = this.pending;
    guarded(() => this.file.write(bytes, 0, length, this.written));
    this.written += length;
    this.pending.reset();
  }

  read(position: number, length: number): Buffer {
    if (position + length > this.written) this.flush();
    const bytes = Buffer.allocUnsafe(length);
    const count = guarded(() => this.file.read(bytes, 0, length, position));
    return count === length ? bytes : fail("FileStreamFailed", "A temporary file ended early");
  }

  close(): void {
    this.file.close();
  }
}
