// The balancer moves existing data into its zones.
import assert from "node:assert/strict";

export default {
  async "two zones, then a third for a new shard"(cluster) {
    const { db, config, shardCollection, addZone, zoneRange, balance, balancerStatusOf, layout, onShard, MIN, MAX } =
      cluster;
    const users = db.collection("my_users");
    const add = (times) => users.insertMany(times.map((t) => ({ t, name: `user ${t}` })));
    const timesOn = async (shard, filter = {}) =>
      cluster.pluck((await onShard(shard, users)).find(filter).sort({ t: 1 }), "t");
    await cluster.setParameter("shard0", "orphanCleanupDelaySecs", 0);
    await add([12, 45, 46, 93]);
    await users.createIndex({ t: 1 });
    await shardCollection("my_users", { t: 1 });

    await addZone("shard1", "TSR1");
    await addZone("shard0", "TSR2");
    await zoneRange(users, { t: 46 }, { t: MAX }, "TSR2");
    await zoneRange(users, { t: MIN }, { t: 46 }, "TSR1");
    assert.equal((await balancerStatusOf(users)).firstComplianceViolation, "zoneViolation");
    await balance(users);
    assert.deepEqual(await layout(users), [
      [MIN, 46, "shard1"],
      [46, MAX, "shard0"],
    ]);
    await add([20, 999, 1000, 5000]);
    assert.deepEqual(await timesOn("shard1"), [12, 20, 45]);
    assert.deepEqual(await timesOn("shard2"), []);

    await addZone("shard2", "TSR3");
    await zoneRange(users, { t: 46 }, { t: MAX }, null);
    await zoneRange(users, { t: 46 }, { t: 1000 }, "TSR2");
    await zoneRange(users, { t: 1000 }, { t: MAX }, "TSR3");
    await balance(users);
    assert.deepEqual(await layout(users), [
      [MIN, 46, "shard1"],
      [46, 1000, "shard0"],
      [1000, MAX, "shard2"],
    ]);
    assert.deepEqual(await timesOn("shard2"), [1000, 5000]);
    await cluster.eventually(async () => assert.deepEqual(await timesOn("shard0"), [46, 93, 999]));

    const tags = await config.collection("tags").find({ ns: users.namespace }).sort({ min: 1 }).toArray();
    assert.deepEqual(
      tags.map(({ tag, min, max }) => [tag, min.t, max.t]),
      [
        ["TSR1", MIN, 46],
        ["TSR2", 46, 1000],
        ["TSR3", 1000, MAX],
      ],
    );
    assert.deepEqual(await cluster.pluck(config.collection("shards").find().sort({ _id: 1 }), "tags"), [
      ["TSR2"],
      ["TSR1"],
      ["TSR3"],
    ]);
  },
};
