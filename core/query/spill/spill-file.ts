import { randomUUID } from "node:crypto";
import { closeSync, openSync, readSync, unlinkSync, writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { BsonWriter } from "../../base/encode.ts";
import { fail } from "../../base/errors.ts";

const WRITE_BYTES = 256 * 1024;

function guarded<T>(work: () => T): T {
  try {
    return work();
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    const codeName = code === "ENOSPC" ? "OutOfDiskSpace" : "FileStreamFailed";
    return fail(codeName, `Cannot use a temporary file in ${tmpdir()}: ${message}`, { cause });
  }
}

/** An append-only temporary file. It is unlinked as soon as it is open, so not even a crash leaves it behind. */
export class SpillFile {
  private descriptor: number;
  private written = 0;
  /** Append here, then call `flushIfFull`. */
  readonly pending = new BsonWriter(2 * WRITE_BYTES);

  constructor() {
    const path = join(tmpdir(), `shardlite-spill-${randomUUID()}`);
    this.descriptor = guarded(() => openSync(path, "wx+", 0o600));
    guarded(() => unlinkSync(path));
  }

  get size(): number {
    return this.written + this.pending.length;
  }

  flushIfFull(): void {
    if (this.pending.length >= WRITE_BYTES) this.flush();
  }

  private flush(): void {
    const { bytes, length } = this.pending;
    for (let done = 0; done < length; ) {
      done += guarded(() => writeSync(this.descriptor, bytes, done, length - done, this.written + done));
    }
    this.written += length;
    this.pending.reset();
  }

  read(position: number, length: number): Buffer {
    if (position + length > this.written) this.flush();
    const bytes = Buffer.allocUnsafe(length);
    for (let done = 0; done < length; ) {
      const count = guarded(() => readSync(this.descriptor, bytes, done, length - done, position + done));
      if (count === 0) fail("FileStreamFailed", "A temporary file ended early");
      done += count;
    }
    return bytes;
  }

  close(): void {
    if (this.descriptor >= 0) closeSync(this.descriptor);
    this.descriptor = -1;
  }
}
