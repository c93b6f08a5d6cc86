// BSON documents back to back, as mongodump writes them.
import { kernel } from "../../../bindings/engine/kernel.ts";
import { readInt32 } from "../../base/decode.ts";
import { MAX_BSON_DEPTH, MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import type { Input } from "./input.ts";
import { DocumentCollector, type ReadBatch } from "./reader.ts";

const EMPTY_DOCUMENT_BYTES = 5;
/** A server's own documents, such as the oplog's, may pass the limit by this much. */
const SLACK_BYTES = 16 * 1024;

function isDocumentSize(size: number): boolean {
  return size >= EMPTY_DOCUMENT_BYTES && size <= MAX_DOCUMENT_BYTES + SLACK_BYTES;
}

function problemOf(bytes: Buffer): string | undefined {
  return kernel().validate(bytes, MAX_BSON_DEPTH).problem;
}

export function isBson(head: Buffer): boolean {
  const size = head.length < EMPTY_DOCUMENT_BYTES ? 0 : readInt32(head, 0);
  // The first four bytes of UTF-16 text can pass for a size, but its fifth is then no BSON type with a name after it.
  if (size > head.length) return isDocumentSize(size) && head[4] > 0 && head[4] < 0x20 && head[5] !== 0;
  return isDocumentSize(size) && !problemOf(head.subarray(0, size));
}

export async function* readBson(input: Input): AsyncGenerator<ReadBatch> {
  const collector = new DocumentCollector();
  let bytes: Buffer = Buffer.alloc(0);
  let number = 1;
  for await (const chunk of input.chunks()) {
    bytes = Buffer.concat([bytes, chunk]);
    let at = 0;
    for (; at + 4 <= bytes.length; number++) {
      const size = readInt32(bytes, at);
      if (!isDocumentSize(size)) {
        yield collector.take();
        throw new Error(`Document ${number} has an impossible size, so the rest of the BSON file cannot be read`);
      }
      if (at + size > bytes.length) break;
      const document = bytes.subarray(at, at + size);
      const problem = problemOf(document);
      collector.writer.raw(document);
      if (problem) collector.refuse(number, `it is not valid BSON: ${problem}`);
      else collector.keep(number);
      at += size;
    }
    bytes = bytes.subarray(at);
    yield collector.take();
  }
  if (bytes.length) collector.refuse(number, "the file ends in the middle of this document");
  yield collector.take();
}
