// Applies a filter to a document's bytes.
import { rawDocument } from "../../base/raw.ts";
import type { BytesChange } from "../rows/rows.ts";
import type { Filter } from "./filter.ts";

/** Returns a change that drops the documents that do not match, and gives the others to `change`. */
export function ifMatching({ matches }: Filter, change: BytesChange): BytesChange {
  return (writer, bytes, at) => {
    if (matches(rawDocument(bytes, at))) change(writer, bytes, at);
  };
}
