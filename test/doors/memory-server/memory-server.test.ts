import { MongoClient } from "mongodb";
import { expect, onTestFinished, test } from "vitest";
import { MongoMemoryReplSet, MongoMemoryServer } from "../../../core/doors/memory-server/index.ts";

/** Adds a document, and says how many there are. */
async function addOne(uri: string): Promise<number> {
  await using client = await MongoClient.connect(uri);
  await client.db().collection("c").insertOne({});
  return await client.db().collection("c").countDocuments();
}

test("a server keeps its data over a restart only when told to", async () => {
  await using server = await MongoMemoryServer.create({ binary: { version: "7.0.0" } });
  const uri = server.getUri("app");
  expect(uri).toBe(`mongodb://127.0.0.1:${server.instanceInfo?.port}/app`);
  expect(await addOne(uri)).toBe(1);
  await server.stop({ doCleanup: false });
  await server.start(true);
  expect(await addOne(uri)).toBe(2);
  expect([await server.stop(), await server.stop()]).toEqual([true, false]);
  expect(() => server.getUri()).toThrow("stopped");
  await server.ensureInstance();
  expect(await addOne(server.getUri("app"))).toBe(1);
});

test("a port that is taken gives way to a free one, unless that is forbidden", async () => {
  await using first = await MongoMemoryServer.create();
  const port = first.instanceInfo?.port;
  await using second = await MongoMemoryServer.create({ instance: { port } });
  expect(second.instanceInfo?.port).not.toBe(port);
  await expect(MongoMemoryServer.create({ instance: { port, portGeneration: false } })).rejects.toThrow("in use");
});

test("a replica set has its name and its members", async () => {
  const replSet = new MongoMemoryReplSet({ replSet: { count: 3, name: "rs0", storageEngine: "wiredTiger" } });
  onTestFinished(async () => void (await replSet.stop()));
  await Promise.all([replSet.start(), replSet.waitUntilRunning()]);
  await using client = await MongoClient.connect(replSet.getUri());
  const { setName, hosts } = await client.db().command({ hello: 1 });
  expect([setName, hosts.length]).toEqual(["rs0", 3]);
});

test.each([
  [{ auth: { enable: true, rootName: "me" } }, "'rootName'"],
  [{ instance: { ip: "0.0.0.0" } }, "allowRemoteWithoutAuth"],
  [{ instance: { args: ["--quiet", "--notablescan"] } }, "'--notablescan'"],
  [{ instance: { args: ["--setParameter=nothing"] } }, "NAME=VALUE"],
])("%j is refused", async (options, text) => {
  await expect(MongoMemoryServer.create(options)).rejects.toThrow(text);
});
