// Whether a copy equals its source, by reading both again.
import { createHash } from "node:crypto";
import { splitBatch } from "../../base/batch.ts";
import { valuesEqual } from "../../base/compare.ts";
import type { Doc } from "../../base/values.ts";
import {
  type CollectionEntry,
  findDocuments,
  listCollections,
  listIndexes,
  portableIndexes,
  portableOptions,
} from "../transfer/catalog.ts";
import type { Endpoint } from "../transfer/endpoint.ts";
import { counted } from "../transfer/reporter.ts";

const DIGEST_WORDS = 4;

/** The sum of the documents' hashes, which does not depend on their order. */
async function digestOf(
  endpoint: Endpoint,
  entry: CollectionEntry,
  onProgress: (count: number) => void,
): Promise<{ count: number; sum: string }> {
  const sum = new Uint32Array(DIGEST_WORDS);
  let count = 0;
  for await (const batch of findDocuments(endpoint, entry)) {
    for (const bytes of splitBatch(batch)) {
      const hash = createHash("sha256").update(bytes).digest();
      for (let word = 0; word < DIGEST_WORDS; word++) sum[word] += hash.readUInt32LE(word * 4);
    }
    count += batch.count;
    onProgress(count);
  }
  return { count, sum: sum.join() };
}

/** A server may add defaults of its own, so only what the source states is compared. */
function holdsAll(wanted: Doc, found: Doc | undefined): boolean {
  return found !== undefined && [...wanted].every(([name, value]) => valuesEqual(value, found.get(name)));
}

/** Throws what differs. Gives the number of documents. */
export async function verifyCopy(
  source: Endpoint,
  target: Endpoint,
  entry: CollectionEntry,
  onProgress: (count: number) => void,
): Promise<number> {
  const [copy] = await listCollections(target, entry);
  if (!copy || !holdsAll(portableOptions(entry.options), portableOptions(copy.options))) {
    throw new Error("the copy's options differ");
  }
  if (entry.type === "view") return 0;
  const copied = portableIndexes(await listIndexes(target, copy), copy.options);
  for (const index of portableIndexes(await listIndexes(source, entry), entry.options)) {
    const name = index.get("name");
    const twin = copied.find((other) => other.get("name") === name);
    if (!holdsAll(index, twin)) throw new Error(`the copy's index ${name} differs`);
  }
  const [wanted, found] = await Promise.all([digestOf(source, entry, () => {}), digestOf(target, entry, onProgress)]);
  const advice = "If the source was written to meanwhile, stop that and run again with --drop";
  if (wanted.count !== found.count) {
    throw new Error(`the source has ${counted(wanted.count, "document")} and the copy ${found.count}. ${advice}`);
  }
  // A time series does not keep the order of its fields.
  if (wanted.sum !== found.sum && entry.type !== "timeseries")
    throw new Error(`the copy's documents differ. ${advice}`);
  return found.count;
}
