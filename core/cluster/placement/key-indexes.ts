// What a shard key asks of a collection's indexes.
import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, doc, isTruthy } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { CollectionDescription } from "../../shard/messages.ts";
import type { ShardKey } from "../../shard/shard-key.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { indexNameOf, isUniquePerShard } from "../router/indexes.ts";
import { SIMPLE_COLLATION } from "../router/views.ts";
import { requireCollection } from "./holdings.ts";

/** Returns an index that starts with the key and has every document exactly once. */
export function supportingIndex(key: ShardKey, { indexes, arrayPaths }: CollectionDescription): Doc | undefined {
  return indexes.find(
    (spec) => key.isServedBy(spec) && !isTruthy(spec.get("hidden")) && !arrayPaths.get(indexNameOf(spec))?.length,
  );
}

/** The index of a hashed key may be dropped. As in MongoDB, the collection's chunks then stay where they are. */
export async function hasKeyIndex(shard: Shard, { ns, key }: RoutingTable): Promise<boolean> {
  return (await requireCollection(shard, ns)).indexes.some((spec) => key.isServedBy(spec));
}

export function failForIndex(key: ShardKey, action: string): never {
  const rule = "It may not be sparse, partial, hidden or multikey, and must have the simple collation";
  const pattern = formatValue(key.pattern);
  return fail(
    "InvalidOptions",
    `Please create an index that starts with the proposed shard key ${pattern} before ${action} it. ${rule}.`,
  );
}

/** Refuses a key under which the shards could not each enforce the unique indexes alone. */
export function checkUniqueIndexes(key: ShardKey, { ns, indexes }: CollectionDescription): void {
  const spec = indexes.find((each) => isTruthy(each.get("unique")) && !isUniquePerShard(key.pattern, each));
  if (!spec) return;
  fail(
    "InvalidOptions",
    `can't shard collection '${ns}' with unique index on ${formatValue(spec.get("key"))} and proposed shard key ` +
      `${formatValue(key.pattern)}. Uniqueness can't be maintained unless shard key is a prefix`,
  );
}

export function enforcesUniqueness(key: ShardKey, spec: Doc): boolean {
  const isUnique = isTruthy(spec.get("unique")) || indexNameOf(spec) === "_id_";
  return isUnique && valuesEqual(spec.get("key"), key.pattern);
}

export function indexSpecFor(key: ShardKey, unique: boolean, { options }: CollectionDescription): Doc {
  const name = key.fields.map(({ path, hashed }) => `${path}_${hashed ? "hashed" : 1}`).join("_");
  const collation = options.has("collation") ? SIMPLE_COLLATION : undefined;
  return doc({ key: key.pattern, name, unique: unique || undefined, collation });
}

export function checkKeyCollation(collation: Doc | undefined, command: string): void {
  if (!collation || valuesEqual(collation, SIMPLE_COLLATION)) return;
  fail("BadValue", `The collation for ${command} must be {locale: 'simple'}, but found: ${formatValue(collation)}`);
}
