// Metadata lives beside a document, so encoding loses it. To cross a spill file or leave a shard, it rides in a field.
import { type Doc, isDoc } from "../../base/values.ts";
import { getMetadata, setMetadata } from "../annotations.ts";

export const METADATA_FIELD = "__shardliteMetadata";

const NAMES = ["textScore", "geoNearDistance", "geoNearPoint", "recordId", "indexKey", "sortKey", "randVal"] as const;

export function packMetadata(document: Doc): Doc {
  let packed: Doc | undefined;
  for (const name of NAMES) {
    const value = getMetadata(document, name);
    if (value !== undefined) packed = (packed ?? new Map()).set(name, value);
  }
  return packed ? new Map(document).set(METADATA_FIELD, packed) : document;
}

export function unpackMetadata(document: Doc): Doc {
  const packed = document.get(METADATA_FIELD);
  if (!isDoc(packed)) return document;
  const result = new Map(document);
  result.delete(METADATA_FIELD);
  for (const name of NAMES) {
    const value = packed.get(name);
    if (value !== undefined) setMetadata(result, name, value);
  }
  return result;
}
