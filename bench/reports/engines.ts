// The engines that answer the questions. Each is loaded with the same events, and has no index but that of `_id`.
import { appendFileSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import type { Collection } from "mongodb";
import { type Deployment, type Installation, startEmbedded, startMongod } from "../common/deployments.ts";
import type { Change, EventStream } from "./events.ts";
import type { Question } from "./questions.ts";

export interface Engine extends Pick<Deployment, "serverCpuMs" | "stop"> {
  /** Closes and opens an embedded engine, so that it has nothing in its caches. A server keeps its own. */
  reopen(): Promise<void>;
  ask(question: Question): Promise<unknown[][]>;
  change(changes: readonly Change[]): Promise<void>;
}

/** What we use of `@duckdb/node-api`, whose own types are there only if it is installed. */
interface DuckDB {
  connect(): Promise<{ runAndReadAll(sql: string): Promise<{ getRowsJS(): unknown[][] }>; closeSync(): void }>;
  closeSync(): void;
}

const require = createRequire(import.meta.url);

export function hasDuckDB(): boolean {
  try {
    return Boolean(require.resolve("@duckdb/node-api"));
  } catch {
    return false;
  }
}

/** Times are stored as longs, as `mongoimport` stores them. */
async function loadDeployment(
  stream: EventStream,
  start: () => Promise<Deployment>,
  reopens: boolean,
): Promise<Engine> {
  let deployment = await start();
  const events = (): Collection<{ _id: number }> => deployment.client.db("bench").collection("events");
  for (const batch of stream.events())
    await events().insertMany(batch.map((event) => ({ ...event, time_us: BigInt(event.time_us) })));
  return {
    serverCpuMs: () => deployment.serverCpuMs(),
    stop: () => deployment.stop(),
    async reopen() {
      if (reopens) deployment = await deployment.stop().then(start);
    },
    ask: async ({ pipeline, row }) => (await events().aggregate(pipeline, { allowDiskUse: true }).toArray()).map(row),
    async change(changes) {
      await events().bulkWrite(
        changes.map(({ _id, did, time_us, collection }) => ({
          updateOne: {
            filter: { _id, kind: "commit" },
            update: { $set: { did, time_us: BigInt(time_us), "commit.collection": collection } },
          },
        })),
      );
    },
  };
}

async function loadDuckDB(stream: EventStream, { folder }: Installation): Promise<Engine> {
  const open = (): Promise<DuckDB> => require("@duckdb/node-api").DuckDBInstance.create(join(folder, "events.duckdb"));
  let database = await open();
  let connection = await database.connect();
  const stop = async (): Promise<void> => {
    connection.closeSync();
    database.closeSync();
  };

  /** Runs a statement in which `input` is a table of the rows, whose types DuckDB infers. */
  async function runWith(batches: Iterable<readonly object[]>, statement: (input: string) => string): Promise<void> {
    const path = join(folder, "input.jsonl");
    for (const batch of batches) appendFileSync(path, batch.map((row) => `${JSON.stringify(row)}\n`).join(""));
    await connection.runAndReadAll(statement(`read_json('${path.replaceAll("'", "''")}')`));
    await connection.runAndReadAll("CHECKPOINT");
    rmSync(path);
  }

  await runWith(stream.events(), (input) => `CREATE TABLE events AS FROM ${input}`);
  return {
    serverCpuMs: async () => 0,
    stop,
    async reopen() {
      database = await stop().then(open);
      connection = await database.connect();
    },
    ask: async ({ sql }) => (await connection.runAndReadAll(sql)).getRowsJS(),
    change: (changes) =>
      runWith(
        [changes],
        (input) => `UPDATE events
          SET did = c.did, time_us = c.time_us, commit = struct_update(commit, collection := c.collection)
          FROM ${input} c WHERE events._id = c._id AND kind = 'commit'`,
      ),
  };
}

export const ENGINES: Record<string, (stream: EventStream, installation: Installation) => Promise<Engine>> = {
  shardlite: (stream, installation) => loadDeployment(stream, () => startEmbedded(installation), true),
  duckdb: loadDuckDB,
  mongod: (stream) => loadDeployment(stream, startMongod, false),
};
