import { onTestFinished } from "vitest";
import { BSON, type Client, type Db, type Document, open } from "../../../core/doors/index.ts";

/** Results keep the types of their numbers. */
export const EXACT = { promoteValues: false };

export const numbered = (count: number, make: (i: number) => Document): Document[] =>
  Array.from({ length: count }, (_, i) => make(i));

/** Shows types and the order of fields too. */
export const textOf = (value: unknown): string => BSON.EJSON.stringify(value, { relaxed: false });

export const sortedTexts = (documents: Document[]): string[] => documents.map(textOf).sort();

/** The client is closed when the test ends. */
export async function openClient(shards?: number): Promise<Client> {
  const client = await open(":memory:", { shards });
  onTestFinished(() => client.close());
  return client;
}

export async function shard(client: Client, db: Db, name: string, key: Document): Promise<void> {
  await client.db("admin").command({ shardCollection: `${db.databaseName}.${name}`, key });
}

/** Returns the work's result, and how many index keys and documents it examined. */
export async function examining<T>(db: Db, work: () => Promise<T>): Promise<[T, { keys: number; documents: number }]> {
  const counters = async (): Promise<Document> => (await db.command({ serverStatus: 1 })).metrics.queryExecutor;
  const before = await counters();
  const result = await work();
  const after = await counters();
  return [result, { keys: after.scanned - before.scanned, documents: after.scannedObjects - before.scannedObjects }];
}
