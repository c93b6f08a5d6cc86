// Compares what the config store says of each collection with what the shards hold.
import { valuesEqual } from "../../base/compare.ts";
import { scatterPaced } from "../../base/pace.ts";
import { type Doc, doc, type Literal } from "../../base/values.ts";
import { type Shard, sendToAll } from "../../replication/shard.ts";
import type { CollectionDescription } from "../../shard/messages.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { indexNameOf } from "../router/indexes.ts";

interface Holding {
  readonly shard: Shard;
  readonly info: CollectionDescription | undefined;
}

function inconsistency(type: string, description: string, details: { readonly [name: string]: Literal }): Doc {
  return doc({ type, description, details });
}

/** The caller holds the database's catalog lock. */
export async function findInconsistencies(config: ConfigStore, db: string, checksIndexes: boolean): Promise<Doc[]> {
  const { shards } = config.topology;
  const lists = await sendToAll(shards, { kind: "listCollections", db });
  const misplaced = shards.flatMap((shard, at) =>
    lists[at]
      .filter(({ ns }) => !config.table(ns) && shard !== config.primaryOf(db))
      .map(({ ns, uuid }) =>
        inconsistency("MisplacedCollection", "An unsharded collection is on a shard that is not its primary", {
          namespace: ns,
          shard: shard.name,
          localUUID: uuid,
        }),
      ),
  );
  const byName = lists.map((infos) => new Map(infos.map((info) => [info.ns, info])));
  const tracked = await scatterPaced(config.tables(db), (table) => {
    const holdings = shards.map((shard, at) => ({ shard, info: byName[at].get(table.ns) }));
    const owners = holdings.filter(({ shard }) => table.shards.includes(shard.name));
    return [
      ...owners.flatMap((owner) => checkOwner(table, owner)),
      ...(checksIndexes ? checkIndexes(table, owners) : []),
    ];
  });
  return [...misplaced, ...tracked.flat()];
}

function checkOwner({ ns: namespace, uuid, key, unsplittable }: RoutingTable, { shard, info }: Holding): Doc[] {
  const details = { namespace, shard: shard.name };
  if (!info)
    return [inconsistency("MissingLocalCollection", "A shard that owns a chunk lacks the collection", details)];
  if (!valuesEqual(info.uuid, uuid)) {
    const uuids = { ...details, localUUID: info.uuid, uuid };
    return [inconsistency("CollectionUUIDMismatch", "A shard has another collection of this name", uuids)];
  }
  const needsIndex = !unsplittable && !key.fields.some(({ hashed }) => hashed);
  if (!needsIndex || info.indexes.some((spec) => key.isServedBy(spec))) return [];
  return [
    inconsistency("MissingShardKeyIndex", "A shard has no index for the key", { ...details, shardKey: key.pattern }),
  ];
}

function checkIndexes({ ns: namespace }: RoutingTable, owners: readonly Holding[]): Doc[] {
  const indexesOf = ({ info }: Holding): string[] => info?.indexes.map(indexNameOf) ?? [];
  return [...new Set(owners.flatMap(indexesOf))].flatMap((indexName) => {
    const missingFromShards = owners
      .filter((owner) => !indexesOf(owner).includes(indexName))
      .map(({ shard }) => shard.name);
    if (missingFromShards.length === 0) return [];
    const details = { namespace, info: { missingFromShards, indexName } };
    return [inconsistency("InconsistentIndex", "An index is missing from some shards", details)];
  });
}
