// The balancer: its switches, its window, chunk sizes and jumbo chunks.
import assert from "node:assert/strict";

/** A small collection on shard0 whose only zone is on shard1, so the balancer has one move to make. */
async function misplaced({ shardCollection, zoneRange, MIN, MAX }, name) {
  const collection = await shardCollection(name, { k: 1 });
  await collection.insertOne({ k: 1 });
  await zoneRange(collection, { k: MIN }, { k: MAX }, "there");
  return collection;
}

export default {
  async "it starts and stops, and leaves a small collection alone"({
    admin,
    config,
    numbered,
    balancerRound,
    balancerStatusOf,
    chunks,
    db,
    fails,
  }) {
    const state = async () => [
      (await admin({ balancerStatus: 1 })).mode,
      (await config.collection("settings").findOne({ _id: "balancer" })).stopped,
    ];
    assert.deepEqual(await state(), ["off", true]);
    await admin({ balancerStart: 1 });
    assert.deepEqual(await state(), ["full", false]);

    const items = await numbered(100, [10, 20, 30, 40, 50, 60, 70, 80]);
    await balancerRound();
    assert.deepEqual(await state(), ["off", true]);
    assert.deepEqual([...new Set((await chunks(items)).map((chunk) => chunk.shard))], ["shard0"]);
    const { balancerCompliant, chunkSize } = await balancerStatusOf(items);
    assert.deepEqual([balancerCompliant, chunkSize], [true, 128]);
    await fails(balancerStatusOf(db.collection("unsharded")), 118);
  },

  async "it evens out data size, splitting as it moves"({
    bulky,
    balance,
    balancerStatusOf,
    layout,
    pluck,
    range,
    SHARDS,
  }) {
    const items = await bulky(400);
    assert.equal((await layout(items)).length, 1, "inserts alone split nothing");
    assert.equal((await balancerStatusOf(items)).firstComplianceViolation, "chunksImbalance");
    await balance(items);

    const owned = Object.fromEntries(SHARDS.map((shard) => [shard, 0]));
    const edge = (bound, otherwise) => (typeof bound === "number" ? bound : otherwise);
    for (const [min, max, shard] of await layout(items)) owned[shard] += edge(max, 400) - edge(min, 0);
    const megabytes = Object.values(owned).map((count) => (count * 20_000) / 2 ** 20);
    assert.ok(Math.min(...megabytes) > 0, `a shard got nothing: ${megabytes}`);
    assert.ok(Math.max(...megabytes) - Math.min(...megabytes) < 3, `more than three chunk sizes apart: ${megabytes}`);
    assert.deepEqual(await pluck(items.find().project({ k: 1 }).sort({ k: 1 }), "k"), range(0, 400));
  },

  async "the chunk size is set for the cluster and for a collection"({
    admin,
    config,
    numbered,
    changeSetting,
    balancerStatusOf,
    eventually,
    fails,
  }) {
    const items = await numbered(0);
    const configure = (chunkSize) => admin({ configureCollectionBalancing: items.namespace, chunkSize });
    const inForce = (megabytes) =>
      eventually(async () => assert.equal((await balancerStatusOf(items)).chunkSize, megabytes));
    await changeSetting("chunksize", { $set: { value: 16 } });
    await inForce(16);
    await configure(2);
    await inForce(2);
    assert.equal(
      (await config.collection("collections").findOne({ _id: items.namespace })).maxChunkSizeBytes,
      2 * 2 ** 20,
    );
    await fails(configure(2000), 72, /out of range/);
    await configure(0);
    await inForce(16);
  },

  async "enableBalancing false exempts one collection"(cluster) {
    const { admin, config, addZone, balance, chunks } = cluster;
    const owner = async (collection) => (await chunks(collection))[0].shard;
    await addZone("shard1", "there");
    const [exempt, other] = [await misplaced(cluster, "exempt"), await misplaced(cluster, "other")];
    await admin({ configureCollectionBalancing: exempt.namespace, enableBalancing: false });
    assert.equal((await config.collection("collections").findOne({ _id: exempt.namespace })).noBalance, true);
    await balance(other);
    await cluster.balancerRound();
    assert.deepEqual([await owner(exempt), await owner(other)], ["shard0", "shard1"]);

    await admin({ configureCollectionBalancing: exempt.namespace, enableBalancing: true });
    await balance(exempt);
    assert.equal(await owner(exempt), "shard1");
  },

  async "it moves chunks only within the active window"(cluster) {
    const { addZone, changeSetting, balancerRound, balance, chunks } = cluster;
    // The window is in the server's local time; the scenarios run on the same machine.
    const inHours = (hours) => new Date(Date.now() + hours * 3_600_000).toTimeString().slice(0, 5);
    const setWindow = (from, to) =>
      changeSetting("balancer", { $set: { activeWindow: { start: inHours(from), stop: inHours(to) } } });
    await addZone("shard1", "there");
    const items = await misplaced(cluster, "items");

    await setWindow(3, 4);
    await balancerRound();
    assert.equal((await chunks(items))[0].shard, "shard0");
    await setWindow(-2, 2);
    await balance(items);
    assert.equal((await chunks(items))[0].shard, "shard1");
  },

  async "a key of low cardinality makes a jumbo chunk that moves only by force"({
    admin,
    bulky,
    splitAt,
    moveChunk,
    chunks,
    eventually,
    fails,
  }) {
    const items = await bulky(200, () => 5);
    await splitAt(items, { k: 5 });
    await splitAt(items, { k: 6 });
    const jumbos = async () =>
      (await chunks(items)).filter((chunk) => chunk.jumbo).map(({ min, shard }) => [min.k, shard]);
    assert.deepEqual(await jumbos(), []);
    await admin({ balancerStart: 1 });
    await eventually(async () => assert.deepEqual(await jumbos(), [[5, "shard0"]]), 90_000);
    await admin({ balancerStop: 1 });

    await fails(moveChunk(items, { k: 5 }, "shard1"), 153);
    await moveChunk(items, { k: 5 }, "shard1", { forceJumbo: true });
    assert.equal((await chunks(items)).find(({ min }) => min.k === 5).shard, "shard1");
    await admin({ clearJumboFlag: items.namespace, find: { k: 5 } });
    assert.deepEqual(await jumbos(), []);
  },
};
