// Corners of reads on secondaries and of waits for them. MongoDB 8.3 passes these.
import assert from "node:assert/strict";

const SLOW = { readPreference: "secondary", batchSize: 5 };
const PARAMETER = "terminateSecondaryReadsOnOrphanCleanup";

async function setUp({ numbered, replicated, members, moveChunk }) {
  const items = await numbered(100, [50, 200]);
  await replicated("shard0", items);
  const [secondary] = (await members("shard0")).secondaries;
  const total = async () => (await secondary.admin({ serverStatus: 1 })).metrics.operation.killedDueToRangeDeletion;
  const before = await total();
  return {
    items,
    terminated: async () => (await total()) - before,
    async cleanUp(k) {
      await moveChunk(items, { k }, "shard1", { _waitForDelete: true });
      await items.updateOne({ k: 0 }, { $inc: { marks: 1 } }, { writeConcern: { w: 2 } });
    },
  };
}

export default {
  async "every kind of older read ends, and is counted when it goes on"(cluster) {
    const { items, terminated, cleanUp } = await setUp(cluster);
    const cursors = [
      items.find({ k: { $lt: 40 } }, SLOW),
      items.find({}, SLOW).sort({ unindexed: 1 }),
      items.find({}, { ...SLOW, readConcern: { level: "majority" } }),
      items.aggregate([{ $group: { _id: "$k" } }], SLOW),
    ];
    for (const cursor of cursors) await cursor.next();
    await cleanUp(50);
    assert.equal(await terminated(), 0);
    for (const cursor of cursors) await cluster.fails(cursor.toArray(), 175, /orphan range cleanup/);
    assert.equal(await terminated(), cursors.length);
  },

  async "the clean-up of an empty range ends it too"(cluster) {
    const { items, cleanUp } = await setUp(cluster);
    const cursor = items.find({}, SLOW);
    await cursor.next();
    await cleanUp(200);
    await cluster.fails(cursor.toArray(), 175);
  },

  async "the parameter counts as it is when the read goes on"(cluster) {
    const { items, cleanUp } = await setUp(cluster);
    const [spared, ended] = [items.find({}, SLOW).sort({ k: 1 }), items.find({}, SLOW)];
    await Promise.all([spared.next(), ended.next()]);
    await cleanUp(50);
    await cluster.setParameter("shard0", PARAMETER, false);
    assert.equal((await spared.toArray()).length, 49);
    await cluster.setParameter("shard0", PARAMETER, true);
    await cluster.fails(ended.toArray(), 175);
  },

  async "a snapshot read neither holds the clean-up back nor misses documents"(cluster) {
    const { items, cleanUp } = await setUp(cluster);
    const cursor = items.find({}, { ...SLOW, readConcern: { level: "snapshot" } });
    await cursor.next();
    await cleanUp(50);
    assert.equal((await cursor.toArray()).length, 99);
  },

  async "explain names the member that a read preference chose"({ numbered, members, replicated }) {
    const items = await numbered(1);
    await replicated("shard0", items);
    const { primary, secondaries } = await members("shard0");
    for (const [readPreference, { host }] of Object.entries({ primary, secondary: secondaries[0] })) {
      const { queryPlanner } = await items.find({}, { readPreference }).explain("queryPlanner");
      assert.equal(String(queryPlanner.winningPlan.shards[0].serverInfo.port), host.split(":")[1]);
    }
  },

  async "a snapshot read waits for a majority"({ numbered, pauseReplication, fails }) {
    const items = await numbered(1);
    const resume = await pauseReplication("shard0");
    await items.insertOne({ k: 1 }, { writeConcern: { w: 1 } });
    const count = (maxTimeMS) => items.countDocuments({}, { readConcern: { level: "snapshot" }, maxTimeMS });
    await fails(count(50), 50);
    await resume();
    assert.equal(await count(), 2);
  },

  async "a retry names its statements, and an old number is a write error"({ numbered, db, client, driver }) {
    await numbered(0);
    const session = client.startSession();
    const send = (number) =>
      db.command(
        { insert: "items", documents: [{ k: 1 }, { k: 2 }], txnNumber: driver.Long.fromInt(number) },
        { session },
      );
    await send(100);
    assert.deepEqual((await send(100)).retriedStmtIds, [0, 1]);
    assert.equal((await send(99)).writeErrors[0].code, 225);
  },

  async "a linearizable read without a majority ends at maxTimeMS"({ numbered, pauseReplication, members, fails }) {
    const items = await numbered(1);
    await pauseReplication("shard0");
    await fails(items.findOne({ k: 0 }, { readConcern: { level: "linearizable" }, maxTimeMS: 50 }), 50);
    const [locked] = (await members("shard0")).secondaries;
    assert.equal((await locked.admin({ currentOp: 1 })).fsyncLock, true);
  },
};
