// A file as bytes that can be read more than once, in pieces.
import { createReadStream, createWriteStream } from "node:fs";
import { mkdtemp, rm, stat } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";

export const STANDARD_STREAM = "-";
const CHUNK_BYTES = 1024 * 1024;
const GZIP_MAGIC = Buffer.from([0x1f, 0x8b, 0x08]);

/** At least `count` bytes from the start, if there are that many. */
export async function headOf(chunks: AsyncIterable<Buffer>, count: number): Promise<Buffer> {
  const parts: Buffer[] = [];
  let length = 0;
  for await (const chunk of chunks) {
    parts.push(chunk);
    length += chunk.length;
    if (length >= count) break;
  }
  return Buffer.concat(parts);
}

export class Input {
  /** How much of the file the current pass has read, from 0 to 1. */
  fraction = 0;

  private constructor(
    private readonly path: string,
    readonly size: number,
    private readonly isCompressed: boolean,
    private readonly scratch: string | undefined,
  ) {}

  static async open(path: string): Promise<Input> {
    if (path === STANDARD_STREAM) return Input.spool(process.stdin);
    const status = await stat(path).catch((error) => {
      throw error.code === "ENOENT" ? new Error(`There is no file ${path}`) : error;
    });
    if (status.isDirectory()) throw new Error(`${path} is a folder, not a file`);
    return status.isFile() ? Input.ofFile(path) : Input.spool(createReadStream(path));
  }

  private static async ofFile(path: string, scratch?: string): Promise<Input> {
    const magic = await headOf(createReadStream(path, { end: GZIP_MAGIC.length - 1 }), GZIP_MAGIC.length);
    return new Input(path, (await stat(path)).size, magic.equals(GZIP_MAGIC), scratch);
  }

  /** A pipe can be read only once, so it is first copied to a temporary file. */
  private static async spool(pipe: NodeJS.ReadableStream): Promise<Input> {
    const scratch = await mkdtemp(join(tmpdir(), "shardlite-"));
    try {
      await pipeline(pipe, createWriteStream(join(scratch, "input")));
      return await Input.ofFile(join(scratch, "input"), scratch);
    } catch (error) {
      await rm(scratch, { recursive: true, force: true });
      throw error;
    }
  }

  async *chunks(): AsyncGenerator<Buffer> {
    const file = createReadStream(this.path, { highWaterMark: CHUNK_BYTES });
    const stream = this.isCompressed ? file.pipe(createGunzip({ chunkSize: CHUNK_BYTES })) : file;
    file.on("error", (error) => stream.destroy(error));
    try {
      for await (const chunk of stream) {
        this.fraction = file.bytesRead / this.size;
        yield chunk;
      }
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      throw code?.startsWith("Z_") ? new Error(`The gzip data is damaged: ${message}`) : error;
    } finally {
      file.destroy();
    }
  }

  async close(): Promise<void> {
    if (this.scratch) await rm(this.scratch, { recursive: true, force: true });
  }
}
