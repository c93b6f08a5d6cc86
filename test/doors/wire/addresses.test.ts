// What drivers are told about where the cluster is.
import { once } from "node:events";
import { type AddressInfo, createConnection, createServer } from "node:net";
import { MongoClient, type MongoClientOptions } from "mongodb";
import { expect, onTestFinished, test } from "vitest";
import { type Client, type OpenOptions, open } from "../../../core/doors/index.ts";
import { replicaSet } from "../../../core/doors/testing/index.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";

async function opened(options: OpenOptions = {}, directory?: string): Promise<Client> {
  const client = await open(directory, options);
  onTestFinished(() => client.close());
  return client;
}

async function connect(uri: string, options?: MongoClientOptions): Promise<MongoClient> {
  const driver = await MongoClient.connect(uri, { minHeartbeatFrequencyMS: 10, ...options });
  onTestFinished(() => driver.close());
  return driver;
}

const rowsOf = (client: Client | MongoClient) => (client as MongoClient).db("app").collection<{ _id: number }>("rows");

/** A forwarded port, whose target may be given later. */
async function forwarder(): Promise<{ port: number; target: number }> {
  const forward = { port: 0, target: 0 };
  const server = createServer((near) => {
    const far = createConnection(forward.target, "127.0.0.1");
    for (const socket of [near, far]) socket.on("error", () => [near.destroy(), far.destroy()]);
    near.pipe(far).pipe(near);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  forward.port = (server.address() as AddressInfo).port;
  return forward;
}

/** The addresses at which a driver runs its commands, through a failover and an added shard. */
async function addressesUsed(client: Client, uri: string): Promise<string[]> {
  const driver = await connect(uri, { monitorCommands: true });
  const used = new Set<string>();
  driver.on("commandStarted", ({ address }) => used.add(address));
  await rowsOf(driver).insertOne({ _id: 1 });
  await replicaSet(client).failover();
  await rowsOf(driver).insertOne({ _id: 2 });
  await client.sh.addShard();
  expect(await rowsOf(driver).countDocuments()).toBe(2);
  return [...used];
}

test("the address that listen gives keeps a driver on a forwarded port", async () => {
  const [client, forward] = [await opened({ members: 3 }), await forwarder()];
  const { uri, port } = await client.listen();
  forward.target = port;
  const used = await addressesUsed(client, uri.replace(`:${port}`, `:${forward.port}`));
  expect(used).toEqual([`127.0.0.1:${forward.port}`]);
});

test("with a public address, a driver that discovers hosts stays there too", async () => {
  const [client, forward] = [await opened({ members: 3 }), await forwarder()];
  const publicAddress = `127.0.0.1:${forward.port}`;
  const { uri, port } = await client.listen({ publicAddress });
  forward.target = port;
  expect(uri).toBe(`mongodb://${publicAddress}/?directConnection=true`);
  expect(await addressesUsed(client, `mongodb://${publicAddress}/`)).toEqual([publicAddress]);
});

test("a public name without a port stands for all the ports", async () => {
  const client = await opened({ members: 2 });
  const { port } = await client.listen({ publicAddress: "DB.example" });
  const driver = await connect(`mongodb://127.0.0.1:${port}/?directConnection=true`);
  const { hosts } = await driver.db().command({ hello: 1 });
  expect(hosts).toEqual([`db.example:${port}`, expect.stringMatching(/^db\.example:\d+$/)]);
});

test.each(["", "a b", "host:0", "host:70000", "mongodb://host", "a,b"])("%j is no public address", async (given) => {
  await expect((await opened()).listen({ publicAddress: given })).rejects.toThrow("The publicAddress must be");
});

test("a default read at the cluster's port waits for a primary, and does not come stale from a secondary", async () => {
  const client = await opened({ members: 3 });
  const set = replicaSet(client);
  const driver = await connect((await client.listen()).uri);
  await rowsOf(driver).insertOne({ _id: 1 });
  await set.crash(0);
  await expect(rowsOf(driver).countDocuments({}, { maxTimeMS: 30 })).rejects.toMatchObject({ code: 50 });
  expect(await rowsOf(driver).countDocuments({}, { readPreference: "secondary" })).toBe(1);
  await set.elect();
  expect(await rowsOf(driver).countDocuments()).toBe(1);
});

test("the cluster's port steps down whichever member is primary", async () => {
  const client = await opened({ members: 3 });
  const driver = await connect((await client.listen()).uri);
  const primaries = new Set([await replicaSet(client).primary()]);
  for (let round = 0; round < 2; round++) {
    await driver.db("admin").command({ replSetStepDown: 60 });
    await replicaSet(client).settle();
    primaries.add(await replicaSet(client).primary());
  }
  expect([...primaries].sort()).toEqual([0, 1, 2]);
});

test("a grown cluster tells applications that it has shards, and still serves secondary reads to a set's driver", async () => {
  const client = await opened({ members: 3 });
  const { port } = await client.listen();
  const driver = await connect(`mongodb://127.0.0.1:${port}/?replicaSet=shard0`);
  await client.sh.addShard();
  await client.sh.shardCollection("app.rows", { _id: "hashed" });
  const rows = Array.from({ length: 20 }, (_, _id) => ({ _id }));
  await rowsOf(driver).insertMany(rows, { writeConcern: { w: 3 } });
  expect(await rowsOf(driver).countDocuments({}, { readPreference: "secondary" })).toBe(20);
  expect(await driver.db().command({ hello: 1 })).toMatchObject({ msg: "isdbgrid" });
});

test("a cluster that grew before it was ever served is mongos to drivers", async () => {
  const client = await opened();
  await client.sh.addShard();
  const { uri, port } = await client.listen();
  expect(uri).toBe(`mongodb://127.0.0.1:${port}/`);
  expect((await connect(uri)).topology.description.type).toBe("Sharded");
});

test("each listener announces its own ports, also after another has closed", async () => {
  const client = await opened();
  const [first, second] = [await client.listen(), await client.listen()];
  const driver = await connect(first.uri);
  const hosts = async (): Promise<string[]> => (await driver.db().command({ hello: 1 })).hosts;
  expect(await hosts()).toEqual([`127.0.0.1:${first.port}`]);
  await second.close();
  expect(await hosts()).toEqual([`127.0.0.1:${first.port}`]);
  expect((await client.sh.listShards())[0].host).toMatch(/^shard0\/127\.0\.0\.1:/);
});

test("a restart on the same port takes the other ports again, or free ones where they are taken", async () => {
  const directory = scratchDirectory();
  const serve = async (wanted: number): Promise<{ port: number; hosts: string[]; members: string }> => {
    const client = await opened({ members: 2 }, directory);
    const { uri, port } = await client.listen({ port: wanted });
    const driver = await connect(uri);
    const { hosts } = await driver.db().command({ hello: 1 });
    const [{ host: members }] = await client.sh.listShards();
    await driver.close();
    await client.close();
    return { port, hosts, members };
  };
  const first = await serve(0);
  expect(await serve(first.port)).toEqual(first);

  const squatter = createServer().listen(Number(first.hosts[1].split(":")[1]), "127.0.0.1");
  onTestFinished(() => void squatter.close());
  await once(squatter, "listening");
  const moved = await serve(first.port);
  expect(moved).toEqual({ ...first, hosts: [first.hosts[0], expect.not.stringContaining(first.hosts[1])] });
});

test("shards and members describe a new directory only", async () => {
  const directory = scratchDirectory();
  const first = await opened({ shards: 2, members: 1 }, directory);
  await first.sh.addShard();
  await first.rs.of("shard0").add();
  await first.close();
  const again = await opened({ shards: 2, members: 1 }, directory);
  expect(await again.sh.listShards()).toHaveLength(3);
  expect((await again.rs.of("shard0").status()).members).toHaveLength(2);
});
