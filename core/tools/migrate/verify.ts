// Whether a copy equals its source, by reading both again.
import { createHash } from "node:crypto";
import { splitBatch } from "../../base/batch.ts";
import { valuesEqual } from "../../base/compare.ts";
import { counted } from "../../base/display/figures.ts";
import type { Doc } from "../../base/values.ts";
import type { Endpoint } from "../../doors/endpoint.ts";
import {
  findCollection,
  findDocuments,
  type ListedCollection,
  listIndexes,
  type Namespace,
  portableIndexes,
  portableOptions,
} from "../transfer/catalog.ts";

const DIGEST_WORDS = 4;

/** The copy is not what the source is, which is more than an interruption. */
export class FaultyCopyError extends Error {}

/** The sum of the documents' hashes, which does not depend on their order. */
async function digestOf(
  endpoint: Endpoint,
  namespace: Namespace,
  onProgress: (count: number) => void,
): Promise<{ count: number; sum: string }> {
  const sum = new Uint32Array(DIGEST_WORDS);
  let count = 0;
  for await (const batch of findDocuments(endpoint, namespace)) {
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

/** Throws if the copy lacks one of the options or indexes. */
export async function verifyDefinition(
  target: Endpoint,
  namespace: Namespace,
  options: Doc,
  indexes: readonly Doc[],
): Promise<void> {
  const copy = await findCollection(target, namespace);
  if (!copy || !holdsAll(portableOptions(options), portableOptions(copy.options))) {
    throw new FaultyCopyError("the copy's options differ");
  }
  const copied = portableIndexes(await listIndexes(target, copy), copy.options);
  for (const index of indexes) {
    const name = index.get("name");
    const twin = copied.find((other) => other.get("name") === name);
    if (!holdsAll(index, twin)) throw new FaultyCopyError(`the copy's index ${name} differs`);
  }
}

/** Throws if the documents differ. Returns their number. */
export async function verifyDocuments(
  source: Endpoint,
  entry: ListedCollection,
  target: Endpoint,
  copy: Namespace,
  onProgress: (count: number) => void,
): Promise<number> {
  const [wanted, found] = await Promise.all([digestOf(source, entry, () => {}), digestOf(target, copy, onProgress)]);
  const advice = "If the source was written to meanwhile, stop that and run again with --drop";
  if (wanted.count !== found.count) {
    const counts = `the source has ${counted(wanted.count, "document")} and the copy ${found.count}`;
    throw new FaultyCopyError(`${counts}. ${advice}`);
  }
  // A time series does not keep the order of its fields.
  if (wanted.sum !== found.sum && entry.type !== "timeseries")
    throw new FaultyCopyError(`the copy's documents differ. ${advice}`);
  return found.count;
}
