// The databases that have MongoDB's API: Shardlite through each of its doors, and mongod. Each starts empty, on files.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { GridFSBucket, MongoClient } from "mongodb";
import { startMongo } from "../../test/reference/mongo.mjs";

/** The embedded client has the driver's API, so the driver's types describe both. */
export interface Deployment {
  readonly client: MongoClient;
  readonly GridFSBucket: typeof GridFSBucket;
  /** Resolves to the processor time that the server's process has used, or to 0 if there is no other process. */
  serverCpuMs(): Promise<number>;
  stop(): Promise<void>;
}

/** Which build of Shardlite to open, and where. */
export interface Installation {
  readonly entry: string;
  readonly folder: string;
}

const CACHE_MB = 2048;

const SERVER_PROGRAM = `
  const { open } = await import(process.argv[1]);
  const client = await open(process.argv[2], { cacheSizeMB: ${CACHE_MB} });
  process.on("message", () => process.send(process.cpuUsage()));
  process.on("disconnect", () => client.close());
  process.send((await client.listen({ port: 0 })).uri);`;

function urlOf(entry: string): string {
  return entry.startsWith("file:") ? entry : pathToFileURL(resolve(entry)).href;
}

function totalMs({ user, system }: NodeJS.CpuUsage): number {
  return (user + system) / 1000;
}

export async function startEmbedded({ entry, folder }: Installation): Promise<Deployment> {
  const shardlite = await import(urlOf(entry));
  const client: MongoClient = await shardlite.open(folder, { cacheSizeMB: CACHE_MB });
  return { client, GridFSBucket: shardlite.GridFSBucket, serverCpuMs: async () => 0, stop: () => client.close() };
}

/** Starts Shardlite in another process, and reaches it as mongod is reached: through the official driver. */
export async function startServed({ entry, folder }: Installation): Promise<Deployment> {
  const server = spawn(process.execPath, ["--input-type=module", "-e", SERVER_PROGRAM, urlOf(entry), folder], {
    stdio: ["ignore", "inherit", "inherit", "ipc"],
  });
  const ended = once(server, "exit");
  const [uri] = await Promise.race([once(server, "message"), ended.then(() => [])]);
  if (!uri) throw new Error("The Shardlite server ended before it listened");
  const client = new MongoClient(uri, { w: 1 });
  return {
    client,
    GridFSBucket,
    async serverCpuMs() {
      server.send("usage");
      return totalMs((await once(server, "message"))[0]);
    },
    async stop() {
      await client.close();
      if (server.connected) server.disconnect();
      await ended;
    },
  };
}

export async function startMongod(): Promise<Deployment> {
  const server = await startMongo({ cacheGB: CACHE_MB / 1024 });
  const client = new MongoClient(server.uri, { w: 1 });
  const admin = client.db("admin");
  const stop = (): Promise<void> => client.close().finally(server.stop);
  if ((await admin.command({ buildInfo: 1 })).debug) {
    await stop();
    throw new Error("MONGO_BIN holds a debug build of MongoDB, which is too slow to be a fair peer");
  }
  async function serverCpuMs(): Promise<number> {
    const status = await admin.command({ serverStatus: 1, metrics: 0, wiredTiger: 0, tcmalloc: 0, locks: 0 });
    return totalMs({ user: status.extra_info.user_time_us, system: status.extra_info.system_time_us });
  }
  return { client, GridFSBucket, serverCpuMs, stop };
}

/** The time on the wall, or the processor time of this process and the server's, which a busy machine changes less. */
export type ClockKind = "wall" | "cpu";

export async function timed<T>(
  clock: ClockKind,
  server: Pick<Deployment, "serverCpuMs">,
  work: () => Promise<T>,
): Promise<{ ms: number; result: T }> {
  const serverMs = async (): Promise<number> => (clock === "cpu" ? server.serverCpuMs() : 0);
  const ownMs = (): number => (clock === "cpu" ? totalMs(process.cpuUsage()) : performance.now());
  const [serverStart, ownStart] = [await serverMs(), ownMs()];
  const result = await work();
  return { ms: ownMs() - ownStart + (await serverMs()) - serverStart, result };
}
