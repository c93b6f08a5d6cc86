// The two servers that the fuzzer compares. Each is `{ client, stop }`.
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { MongoClient } from "mongodb";
import { startMongo } from "../reference/mongo.mjs";

async function connect(uri, stopServer) {
  const client = new MongoClient(uri, { serverSelectionTimeoutMS: 3000, retryWrites: false });
  const stop = async () => {
    await client.close();
    await stopServer?.();
  };
  try {
    return { client: await client.connect(), stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

export async function openReference(uri) {
  if (uri) return connect(uri);
  const mongod = await startMongo();
  return connect(mongod.uri, mongod.stop);
}

export async function openTarget({ target: uri, entry, shards }) {
  if (uri) return connect(uri);
  const { open } = createRequire(import.meta.url)(entry ? resolve(entry) : "../../dist/index.cjs");
  const cluster = await open(":memory:", shards > 0 ? { shards } : {});
  return connect((await cluster.listen({ port: 0 })).uri, () => cluster.close());
}
