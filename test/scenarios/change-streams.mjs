// Change streams over a sharded collection.
import assert from "node:assert/strict";

/** Opens a stream and waits until the server has positioned it. */
async function watch({ defer }, collection, options) {
  const stream = collection.watch([], { maxAwaitTimeMS: 50, ...options });
  defer(() => stream.close());
  assert.equal(await stream.tryNext(), null);
  return stream;
}

async function take(stream, count) {
  const events = [];
  while (events.length < count) events.push(await stream.next());
  return events;
}

const brief = (events) => events.map(({ operationType, documentKey }) => [operationType, documentKey]);

export default {
  async "events of all shards come in order, keyed by shard key and _id"(cluster) {
    const items = await cluster.spread("items", { k: 1 }, [{ k: 10 }, { k: 20 }]);
    const stream = await watch(cluster, items);
    for (const k of [25, 5, 15]) await items.insertOne({ _id: `d${k}`, k });
    await items.updateOne({ k: 5 }, { $set: { seen: true } });
    await items.deleteOne({ k: 25 });
    await items.drop();

    const events = await take(stream, 7);
    const key = (k) => ({ k, _id: `d${k}` });
    assert.deepEqual(brief(events), [
      ...[25, 5, 15].map((k) => ["insert", key(k)]),
      ["update", key(5)],
      ["delete", key(25)],
      ["drop", undefined],
      ["invalidate", undefined],
    ]);
    assert.deepEqual(events[0].fullDocument, key(25));
    assert.deepEqual(events[3].updateDescription.updatedFields, { seen: true });
  },

  async "a migration makes no events, and a stream resumes across it"(cluster) {
    const items = await cluster.numbered(20, [10]);
    const live = await watch(cluster, items);
    await items.insertOne({ _id: 30, k: 30 });
    await items.insertOne({ _id: 31, k: 31 });
    await cluster.moveChunk(items, { k: 10 }, "shard2", { _waitForDelete: true });
    await items.deleteOne({ k: 30 });
    await items.insertOne({ _id: -1, k: -1 });

    const expected = [
      ["insert", 30],
      ["insert", 31],
      ["delete", 30],
      ["insert", -1],
    ].map(([type, k]) => [type, { k, _id: k }]);
    const events = await take(live, 4);
    assert.deepEqual(brief(events), expected);

    const resumed = items.watch([], { resumeAfter: events[0]._id });
    cluster.defer(() => resumed.close());
    assert.deepEqual(brief(await take(resumed, 3)), expected.slice(1));
  },
};
