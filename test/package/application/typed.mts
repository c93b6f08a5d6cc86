import { open } from "shardlite";
import { MongoMemoryServer } from "shardlite/memory-server";

export async function typed(): Promise<string> {
  const client = await open(":memory:", { shards: 2 });
  const city = await client.db("d").collection<{ name: string }>("c").findOne({});
  // @ts-expect-error: a count is a number.
  await open(":memory:", { shards: "two" });
  return city?.name ?? (await MongoMemoryServer.create()).getUri();
}
