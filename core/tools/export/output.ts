import { createWriteStream, existsSync } from "node:fs";
import { mkdir, realpath, rename, rm, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { STANDARD_STREAM } from "../readers/input.ts";

type Pieces = AsyncIterable<string | Buffer> | Iterable<string>;

async function pour(pieces: Pieces, to: NodeJS.WritableStream, compresses: boolean): Promise<void> {
  const source = Readable.from(pieces, { highWaterMark: 1 });
  const options = { end: to !== process.stdout };
  await (compresses ? pipeline(source, createGzip(), to, options) : pipeline(source, to, options));
}

/** Pipes and devices, such as /dev/stdout, are there to be written to. */
async function isSpecial(path: string): Promise<boolean> {
  const status = await stat(path).catch(() => undefined);
  if (status?.isDirectory()) throw new Error(`${path} is a folder. Name a file, or pass --format dump`);
  return status !== undefined && !status.isFile();
}

export async function checkFree(path: string, overwrite: boolean | undefined): Promise<void> {
  if (path === STANDARD_STREAM || (await isSpecial(path))) return;
  if (!overwrite && existsSync(path)) throw new Error(`${path} exists. Pass --overwrite to replace it`);
}

/** A file gets its name only once it is whole, so a failed export leaves what was there. */
export async function writeOutput(path: string, pieces: Pieces): Promise<void> {
  if (path === STANDARD_STREAM) {
    // A reader such as `head` may leave early.
    return pour(pieces, process.stdout, false).catch((error) => {
      if (error.code !== "EPIPE") throw error;
    });
  }
  const compresses = /\.gz$/i.test(path);
  if (await isSpecial(path)) return pour(pieces, createWriteStream(path), compresses);
  await mkdir(dirname(path), { recursive: true });
  const target = await realpath(path).catch(() => path);
  const partial = `${target}.${process.pid}.partial`;
  try {
    await pour(pieces, createWriteStream(partial), compresses);
    await rename(partial, target);
  } finally {
    await rm(partial, { force: true });
  }
}
