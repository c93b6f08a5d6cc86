const { MongoClient } = require("mongodb");
const { MongoMemoryServer } = require("shardlite/memory-server");
const exercise = require("./exercise.cjs");

test("the embedded API works, under fake timers too", async () => {
  jest.useFakeTimers();
  expect(await exercise(require("shardlite"), "jest-data")).toBe("ok");
  jest.useRealTimers();
});

test("the memory server serves the official driver", async () => {
  const server = await MongoMemoryServer.create();
  const client = await MongoClient.connect(server.getUri());
  await client.db().collection("c").insertOne({ a: 1 });
  expect(await client.db().collection("c").countDocuments({ a: 1 })).toBe(1);
  await client.close();
  await server.stop();
});
