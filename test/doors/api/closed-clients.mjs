// Prints how many engines' memories outlive their clusters while the application keeps everything that it was given.
// It needs `node --expose-gc`, and a directory as its argument.
import { setImmediate as nextTurn } from "node:timers/promises";

const memories = [];
WebAssembly.Instance = class extends WebAssembly.Instance {
  constructor(...parameters) {
    super(...parameters);
    memories.push(this.exports.memory);
  }
};
const { open } = await import("../../../dist/index.mjs");
const { MongoMemoryServer } = await import("../../../dist/memory-server.mjs");
const { replicaSet } = await import("../../../dist/testing.mjs");

async function use(client) {
  const db = client.db("app");
  const items = db.collection("items");
  await items.insertMany(Array.from({ length: 20 }, (_, _id) => ({ _id })));
  const [cursor, stream, session] = [
    items.find().batchSize(2),
    items.watch([], { maxAwaitTimeMS: 1 }),
    client.startSession(),
  ];
  await Promise.all([cursor.next(), stream.tryNext()]);
  session.startTransaction();
  await items.insertOne({ _id: -1 }, { session });
  const member = client.member("shard0");
  const ports = [await client.listen(), await client.dashboard()];
  const found = [await items.findOne({ _id: 1 }), await items.findOne({ _id: 2 }, { raw: true })];
  return [client, db, items, cursor, stream, session, member, ports, found, replicaSet(client, "shard0")];
}

async function useAndClose(...parameters) {
  const client = await open(...parameters);
  const clone = await client.clone();
  const given = [await use(client), await use(clone)];
  await Promise.all([client.close(), clone.close()]);
  return given;
}

async function serveAndStop() {
  const server = await MongoMemoryServer.create();
  await server.stop();
  return server;
}

// The key kernel has an instance of its own, which lasts as long as the process.
await useAndClose({ shards: 2 });
memories.length = 0;
globalThis.kept = [
  await useAndClose(),
  await useAndClose(process.argv[2], { shards: 2, members: 3 }),
  await serveAndStop(),
];
const buffers = memories.splice(0).map(({ buffer }) => new WeakRef(buffer));
for (let round = 0; round < 3; round++) {
  await nextTurn();
  globalThis.gc();
}
console.log(`${buffers.filter((buffer) => buffer.deref()).length} of ${buffers.length}`);
