// The hashes of `dbHash`, which are MongoDB's: the MD5 of a collection's documents in order of `_id`, or of
// insertion if it is capped.

import { createHash } from "node:crypto";
import { readRecordKey, treeKeyOf } from "../../../bindings/engine/record-key.ts";
import type { View } from "../../../bindings/engine/view.ts";
import type { Binary } from "../../base/values.ts";
import { isProfile } from "../data/catalog.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Steps } from "../job.ts";
import type { Envelope } from "../messages.ts";

export interface HashRequest extends Envelope {
  /** The collections of the database `ns` that are wanted; all if there are none. */
  readonly names: readonly string[];
}

export interface CollectionHash {
  readonly name: string;
  readonly uuid: Binary;
  readonly isCapped: boolean;
  readonly md5: string;
}

export function* hashCollections(dataset: Dataset, { ns: db, names }: HashRequest): Steps<CollectionHash[]> {
  const wanted = [...dataset.collections]
    .filter(({ ns }) => ns.startsWith(`${db}.`) && db !== "local")
    .map((collection) => ({ collection, name: collection.ns.slice(db.length + 1) }))
    .filter(({ collection, name }) => !isProfile(collection.ns) && (names.length === 0 || names.includes(name)))
    .sort((left, right) => Buffer.compare(Buffer.from(left.name), Buffer.from(right.name)));
  const hashes: CollectionHash[] = [];
  const view = dataset.store.snapshot();
  try {
    for (const { collection, name } of wanted) {
      const { uuid, capped } = collection;
      hashes.push({ name, uuid, isCapped: capped !== undefined, md5: yield* hashOf(view, collection) });
      yield;
    }
    return hashes;
  } finally {
    view.release();
  }
}

function* hashOf(view: View, { records, indexes, capped }: Collection): Steps<string> {
  const byId = capped ? undefined : indexes.at(0);
  const hash = createHash("md5");
  for (const entry of view.entries(byId?.tree ?? records)) {
    hash.update(byId ? (view.get(records, treeKeyOf(readRecordKey(entry.value))) as Buffer) : entry.value);
    yield;
  }
  return hash.digest("hex");
}
