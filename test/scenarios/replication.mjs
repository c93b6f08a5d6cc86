// Each shard as a replica set: roles, read preferences, write concerns and failover.
import assert from "node:assert/strict";

export default {
  async "each shard has one primary, and only it takes writes"({
    admin,
    numbered,
    members,
    eventually,
    fails,
    SHARDS,
  }) {
    for (const shard of SHARDS) {
      const { all, primary } = await members(shard);
      const hosts = all.map(({ host }) => host).sort();
      await eventually(async () => {
        const status = await primary.admin({ replSetGetStatus: 1 });
        assert.deepEqual(
          status.members.map(({ name, stateStr, state, health }) => [name, stateStr, state, health]).sort(),
          hosts.map((host) => (host === primary.host ? [host, "PRIMARY", 1, 1] : [host, "SECONDARY", 2, 1])),
        );
        for (const member of all) {
          const hello = await member.admin({ hello: 1 });
          assert.deepEqual([hello.setName, hello.primary, hello.hosts.sort()], [status.set, primary.host, hosts]);
        }
      });
    }
    const items = await numbered(0);
    await fails((await members("shard0")).secondaries[0].own(items).insertOne({ k: 1 }), 10107);
    await assert.rejects(admin({ replSetGetStatus: 1 }), /not supported through mongos/);
  },

  async "secondaries apply inserts, updates, deletes and index changes once each"({ numbered, members, eventually }) {
    const items = await numbered(0);
    await items.insertMany([1, 2, 3].map((k) => ({ _id: k, k, n: k * 10, list: [] })));
    await items.updateMany({}, { $inc: { n: 5 }, $push: { list: "x" } });
    await items.replaceOne({ k: 3 }, { k: 3, replaced: true });
    await items.deleteOne({ k: 2 });
    await items.createIndexes([{ key: { n: 1 } }, { key: { list: 1 } }]);
    await items.dropIndex("list_1");
    for (const member of (await members("shard0")).all) {
      const copy = member.own(items);
      await eventually(async () => {
        assert.deepEqual(await copy.find().sort({ _id: 1 }).toArray(), [
          { _id: 1, k: 1, n: 15, list: ["x"] },
          { _id: 3, k: 3, replaced: true },
        ]);
        assert.deepEqual((await copy.indexes()).map((index) => index.name).sort(), ["_id_", "k_1", "n_1"]);
      });
    }
  },

  async "read preferences choose between fresh and stale members"({
    numbered,
    replicated,
    pauseReplication,
    eventually,
  }) {
    const items = await numbered(1);
    const count = async (options) => (await items.find({}, options).toArray()).length;
    await replicated("shard0", items);
    // A secondary's first read of a collection may wait for replication, so each gets one before the pause.
    for (let i = 0; i < 30; i++) assert.equal(await count({ readPreference: "secondary" }), 1);
    const resume = await pauseReplication("shard0");
    await items.insertOne({ k: 1 }, { writeConcern: { w: 1 } });

    assert.equal(await count({}), 2);
    assert.equal(await count({ readPreference: "primaryPreferred" }), 2);
    assert.equal(await count({ readPreference: "secondary" }), 1);
    assert.equal(await count({ readPreference: "secondaryPreferred" }), 1);
    assert.ok([1, 2].includes(await count({ readPreference: "nearest" })));
    assert.equal(await count({ readConcern: { level: "majority" } }), 1);

    await resume();
    await eventually(async () => assert.equal(await count({ readPreference: "secondary" }), 2));
    await eventually(async () => assert.equal(await count({ readConcern: { level: "majority" } }), 2));
  },

  async "a write concern waits for members; a missed one does not undo the write"({
    admin,
    numbered,
    members,
    pauseReplication,
    fails,
  }) {
    const items = await numbered(0);
    const { all } = await members("shard0");
    const insert = (k, writeConcern) => items.insertOne({ k }, { writeConcern });
    assert.equal((await admin({ getDefaultRWConcern: 1 })).defaultWriteConcern.w, "majority");
    await insert(1, { w: all.length });
    for (const member of all) assert.equal(await member.own(items).countDocuments(), 1);
    await fails(insert(2, { w: all.length + 1 }), 100);
    await fails(insert(3, { w: "noSuchMode" }), 79);

    const resume = await pauseReplication("shard0");
    for (const w of [2, "majority"])
      await fails(insert(4, { w, wtimeoutMS: 200 }), 64, /waiting for replication timed out/);
    let acknowledged = false;
    const waiting = insert(5, { w: "majority" }).then(() => (acknowledged = true));
    await fails(insert(6, { w: 2, wtimeoutMS: 200 }), 64);
    assert.equal(acknowledged, false);
    await resume();
    await waiting;
    assert.equal(await items.countDocuments(), 7);
  },

  async "member tags steer reads and define write concerns"({
    driver,
    numbered,
    members,
    pauseReplication,
    defer,
    eventually,
    fails,
  }) {
    const items = await numbered(0);
    const { primary } = await members("shard0");
    const current = async () => (await primary.admin({ replSetGetConfig: 1 })).config;
    const install = (config) =>
      eventually(async () => primary.admin({ replSetReconfig: { ...config, version: (await current()).version + 1 } }));
    const original = await current();
    defer(() => install(original));
    await install({
      ...original,
      members: original.members.map((member) => ({
        ...member,
        tags: { use: member.host === primary.host ? "live" : "reports" },
      })),
      settings: { ...original.settings, getLastErrorModes: { bothUses: { use: 2 } } },
    });

    const count = async (use) =>
      (await items.find({}, { readPreference: new driver.ReadPreference("nearest", [{ use }]) }).toArray()).length;
    await items.insertOne({ k: 1 }, { writeConcern: { w: "bothUses" } });
    await eventually(async () => assert.equal(await count("reports"), 1));
    await pauseReplication("shard0");
    await fails(items.insertOne({ k: 2 }, { writeConcern: { w: "bothUses", wtimeoutMS: 200 } }), 64);
    assert.equal(await count("live"), 2);
  },

  async "a primary steps down, a secondary takes over, and the router follows"({
    numbered,
    members,
    replicated,
    eventually,
    pluck,
    range,
  }) {
    const items = await numbered(10);
    const { primary: former } = await members("shard0");
    const { term } = await former.admin({ replSetGetStatus: 1 });
    await eventually(() => former.admin({ replSetStepDown: 5, secondaryCatchUpPeriodSecs: 3 }));
    await items.insertOne({ _id: 10, k: 10 });

    const { primary } = await members("shard0");
    assert.notEqual(primary.host, former.host);
    assert.ok((await primary.admin({ replSetGetStatus: 1 })).term > term);
    assert.deepEqual(await pluck(items.find().sort({ k: 1 }), "k"), range(0, 11));
    await replicated("shard0", items);
  },

  async "a retried write is applied once, even after its chunk has moved"({ db, client, numbered, moveChunk, fails }) {
    const items = await numbered(10, [5]);
    await client.withSession(async (session) => {
      const send = (txnNumber, command) => db.command({ ...command, txnNumber }, { session });
      const insert = { insert: "items", documents: [{ _id: 50, k: 50 }] };
      const increment = { update: "items", updates: [{ q: { k: 7 }, u: { $inc: { n: 1 } } }] };
      for (const reply of [await send(101n, insert), await send(101n, insert)]) {
        assert.deepEqual([reply.n, reply.writeErrors], [1, undefined]);
      }
      await send(102n, increment);
      await send(102n, increment);
      await moveChunk(items, { k: 7 }, "shard1");
      assert.equal((await send(102n, increment)).n, 1);
      assert.equal((await items.findOne({ k: 7 })).n, 1);

      await send(103n, increment);
      await fails(send(102n, { findAndModify: "items", query: { k: 7 }, update: { $inc: { n: 1 } } }), 225);
      assert.equal((await items.findOne({ k: 7 })).n, 2);
    });
  },

  async "currentOp shows a write that waits for its write concern, and its shard"({
    admin,
    numbered,
    pauseReplication,
    eventually,
  }) {
    const items = await numbered(1);
    const resume = await pauseReplication("shard0");
    const waiting = items.insertOne({ k: 1 }, { writeConcern: { w: "majority" } });
    await eventually(async () => {
      const { inprog } = await admin({ currentOp: 1, $all: true });
      const own = inprog.filter(({ ns }) => ns === items.namespace);
      assert.deepEqual(
        own.map(({ shard, op, active }) => [shard, op, active]),
        [["shard0", "insert", true]],
      );
    });
    await resume();
    await waiting;
  },
};
