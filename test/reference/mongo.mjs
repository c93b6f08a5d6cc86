#!/usr/bin/env node
// Starts a real MongoDB on loopback, as the reference that Shardlite is compared with.
//
//   node mongo.mjs                          one mongod
//   node mongo.mjs --members 3              a replica set
//   node mongo.mjs --shards 3 --members 2   mongos, a config server and shards shard0, shard1, ...
//
// It prints the connection string, and stops everything it started on SIGINT or SIGTERM.
// MONGO_BIN names the folder that holds mongod and mongos; see README.md.
import { spawn } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import * as driver from "mongodb";

const HOST = "127.0.0.1";

/** Resolves to `{ uri, stop }` once the deployment takes writes. */
export async function startMongo({ shards = 0, members = 0, cacheGB = 0.5 } = {}) {
  const root = mkdtempSync(join(tmpdir(), "reference-mongo-"));
  const children = [];

  async function launch(program, name, args) {
    const port = await freePort();
    const path = process.env.MONGO_BIN ? join(process.env.MONGO_BIN, program) : program;
    const common = ["--bind_ip", HOST, "--port", port, "--nounixsocket", "--logpath", join(root, `${name}.log`)];
    const child = spawn(path, [...common, ...args].map(String), { stdio: "ignore" });
    const ended = new Promise((resolve) => child.once("close", resolve).once("error", resolve));
    children.push({ child, ended });
    const died = ended.then((why) => Promise.reject(new Error(`${path} ended before it answered: ${why}`)));
    await Promise.race([command(port, { ping: 1 }), died]);
    return port;
  }

  function mongod(name, args) {
    mkdirSync(join(root, name));
    return launch("mongod", name, ["--dbpath", join(root, name), "--wiredTigerCacheSizeGB", cacheGB, ...args]);
  }

  async function replicaSet(name, size, role) {
    const starting = Array.from({ length: size }, (_, i) => mongod(`${name}-${i}`, ["--replSet", name, ...role]));
    const ports = await Promise.all(starting);
    const config = { _id: name, members: ports.map((port, _id) => ({ _id, host: `${HOST}:${port}` })) };
    if (role.includes("--configsvr")) config.configsvr = true;
    await command(ports[0], { replSetInitiate: config });
    const hasPrimary = async () =>
      (await Promise.all(ports.map((port) => command(port, { hello: 1 })))).some((reply) => reply.isWritablePrimary);
    for (let tries = 0; !(await hasPrimary()); tries++) {
      if (tries === 600) throw new Error(`${name} elected no primary in 60 s`);
      await sleep(100);
    }
    return config.members.map((member) => member.host).join(",");
  }

  async function cluster() {
    const names = Array.from({ length: shards }, (_, i) => `shard${i}`);
    const [config, ...hosts] = await Promise.all([
      replicaSet("config", 1, ["--configsvr"]),
      ...names.map((name) => replicaSet(name, members || 1, ["--shardsvr"])),
    ]);
    const port = await launch("mongos", "mongos", ["--configdb", `config/${config}`]);
    for (const [i, name] of names.entries()) await command(port, { addShard: `${name}/${hosts[i]}`, name });
    return `mongodb://${HOST}:${port}/`;
  }

  async function stop() {
    for (const { child } of children) child.kill("SIGKILL");
    await Promise.all(children.map(({ ended }) => ended));
    rmSync(root, { recursive: true, force: true });
  }

  try {
    if (shards) return { uri: await cluster(), stop };
    if (members) return { uri: `mongodb://${await replicaSet("rs0", members, [])}/?replicaSet=rs0`, stop };
    return { uri: `mongodb://${HOST}:${await mongod("mongod", [])}/`, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

async function command(port, body) {
  const options = { directConnection: true, serverSelectionTimeoutMS: 60_000, minHeartbeatFrequencyMS: 20 };
  const client = new driver.MongoClient(`mongodb://${HOST}:${port}/`, options);
  try {
    return await client.db("admin").command(body);
  } finally {
    await client.close();
  }
}

function freePort() {
  return new Promise((resolve, reject) => {
    const server = createServer().once("error", reject);
    server.listen(0, HOST, () => {
      const { port } = server.address();
      server.close(() => resolve(port));
    });
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { values } = parseArgs({ options: { shards: { type: "string" }, members: { type: "string" } } });
  const { uri, stop } = await startMongo({ shards: Number(values.shards ?? 0), members: Number(values.members ?? 0) });
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => stop().then(() => process.exit(0)));
  console.log(uri);
}
