// How far a migration has come. This is kept in the target, beside the data that it speaks of, until all is verified.
import { valuesEqual } from "../../base/compare.ts";
import { type Doc, doc } from "../../base/values.ts";
import { type CollectionEntry, countDocuments, dropCollection, fullName } from "../transfer/catalog.ts";
import { type Endpoint, readAll } from "../transfer/endpoint.ts";
import { refusalsOf } from "../transfer/writes.ts";

export const CHECKPOINTS = { db: "shardlite_migration", name: "checkpoints" };

export interface Checkpoint {
  /** Whether the collection stands ready for documents, with its chunks laid out. */
  readonly isPrepared: boolean;
  readonly copied: number;
}

async function write(target: Endpoint, command: Doc): Promise<void> {
  const [refusal] = refusalsOf(await target.run(CHECKPOINTS.db, command));
  if (refusal) throw new Error(`The progress cannot be recorded in ${fullName(CHECKPOINTS)}: ${refusal.message}`);
}

/** Undefined unless a migration of this very collection, and not only of one with its name, was begun. */
export async function readCheckpoint(target: Endpoint, entry: CollectionEntry): Promise<Checkpoint | undefined> {
  const [saved] = await readAll(
    target,
    CHECKPOINTS.db,
    doc({ find: CHECKPOINTS.name, filter: { _id: fullName(entry) } }),
  );
  if (!saved || !valuesEqual(saved.get("source"), entry.uuid ?? null)) return undefined;
  return { isPrepared: saved.get("isPrepared") === true, copied: Number(saved.get("copied")) };
}

export function saveCheckpoint(target: Endpoint, entry: CollectionEntry, checkpoint: Checkpoint): Promise<void> {
  const update = { q: { _id: fullName(entry) }, u: { source: entry.uuid ?? null, ...checkpoint }, upsert: true };
  return write(target, doc({ update: CHECKPOINTS.name, updates: [update] }));
}

export async function clearCheckpoints(target: Endpoint, entries: readonly CollectionEntry[]): Promise<void> {
  const deletes = [{ q: { _id: { $in: entries.map(fullName) } }, limit: 0 }];
  await write(target, doc({ delete: CHECKPOINTS.name, deletes }));
  if ((await countDocuments(target, CHECKPOINTS, doc())) === 0) await dropCollection(target, CHECKPOINTS);
}
