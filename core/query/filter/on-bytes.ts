// Applies a filter to a document's bytes.

import type { Batch } from "../../base/batch.ts";
import { decode, readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { rawDocument } from "../../base/raw.ts";
import { type BytesChange, copyDocument } from "../rows/rows.ts";
import { attempt, evaluated, type Sliced, shouldPause } from "../slicing.ts";
import type { Filter } from "./filter.ts";

/** Returns a change that drops the documents that do not match, and gives the others to `change`. */
export function ifMatching({ matches }: Filter, change: BytesChange): BytesChange {
  return (writer, bytes, at) => {
    if (matches(rawDocument(bytes, at))) change(writer, bytes, at);
  };
}

/** Returns the documents of a batch that match. From the first that cannot be tested as bytes, it decodes them. */
export function* matchesIn({ bytes }: Batch, filter: Filter): Sliced<Batch> {
  const copyMatch = ifMatching(filter, copyDocument);
  const writer = new BsonWriter(256);
  let count = 0;
  for (let at = 0, onBytes = true; at < bytes.length; at += readInt32(bytes, at)) {
    if (at > 0 && shouldPause()) yield;
    const start = writer.length;
    onBytes &&= attempt(copyMatch, writer, bytes, at);
    if (!onBytes) {
      const document = decode(bytes, at, filter.fields);
      if (yield* evaluated(() => filter.matches(document))) copyDocument(writer, bytes, at);
    }
    if (writer.length > start) count++;
  }
  return { bytes: writer.view(), count };
}
