import { type Client, Collection, type Db, open } from "shardlite";
import { MongoMemoryServer } from "shardlite/memory-server";

export function ownersOf(value: Collection<{ name: string }> | string): [Db, Client] | undefined {
  return value instanceof Collection ? [value.db, value.db.client] : undefined;
}

// An application that emits declarations must be able to name these inferred types.
export const databaseOf = (client: Client) => client.db("d");
export const collectionOf = (db: Db) => db.collection<{ name: string }>("c");

export class Cities extends Collection<{ name: string }> {
  get owner(): Client {
    return this.db.client;
  }
}

export const clientOf = (db: InstanceType<typeof Db>): Client => db.client;

export async function typed(): Promise<string> {
  const client = await open(":memory:", { shards: 2 });
  const city = await client.db("d").collection<{ name: string }>("c").findOne({});
  ownersOf(client.db("d").collection<{ name: string }>("c"));
  // @ts-expect-error: a count is a number.
  await open(":memory:", { shards: "two" });
  return city?.name ?? (await MongoMemoryServer.create()).getUri();
}
