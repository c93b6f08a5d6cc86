// Mixed work on a sharded cluster, which says what it begins and what is acknowledged. ledger.mjs judges the outcome.
import { Random } from "../fuzz/random.mjs";

export const ACCOUNTS = 6;
export const OPENING_BALANCE = 100;
const WRITERS = 3;
const ITEMS_EACH = 25;
const SPLITS = [15, 30, 45, 60];
/** What one kind of work may meet because another is under way. */
const CONFLICTS = new Set(["ConflictingOperationInProgress", "QueryPlanKilled", "LockBusy", "ExceededTimeLimit"]);

/** A version says all that an item holds, so a torn one shows. Some need chains, and some have long keys. */
export function itemOf(id, version) {
  const padding = `${version}`.padEnd([40, 900, 3000, 21_000][version % 4], "x");
  const tags = [`tag ${version % 7}`, `tag ${id}`.padEnd(version % 11 === 0 ? 1500 : 0, "y")];
  return { _id: id, version, tags, padding };
}

/** Two shards at least. All of it is synced. */
export async function prepare(client) {
  const [admin, app] = [client.db("admin"), client.db("app")];
  await admin.command({ balancerStop: 1 });
  await admin.command({ enableSharding: "app", primaryShard: "shard0" });
  for (const [name, middles] of Object.entries({ items: SPLITS, accounts: [ACCOUNTS / 2] })) {
    await admin.command({ shardCollection: `app.${name}`, key: { _id: 1 } });
    for (const _id of middles) await admin.command({ split: `app.${name}`, middle: { _id } });
    await admin.command({ moveChunk: `app.${name}`, find: { _id: middles.at(-1) }, to: "shard1" });
  }
  await app.collection("items").createIndex({ tags: 1 });
  await app.collection("items").createIndex({ version: 1 }, { partialFilterExpression: { version: { $gt: 3 } } });
  const accounts = Array.from({ length: ACCOUNTS }, (_, _id) => ({ _id, balance: OPENING_BALANCE, transfers: 0 }));
  await app.collection("accounts").insertMany(accounts, { writeConcern: { w: "majority", j: true } });
}

class Workload {
  constructor(client, seed, tell) {
    this.client = client;
    this.app = client.db("app");
    this.random = new Random(seed);
    this.tell = tell;
    this.lastVersion = seed * 1_000_000;
  }

  /** `write` gets the options with the write concern. */
  async promising(subject, state, write) {
    const isSynced = this.random.chance(0.3);
    this.tell({ subject, state, stage: "begun" });
    await write(isSynced ? { writeConcern: { w: "majority", j: true } } : {});
    this.tell({ subject, state, stage: isSynced ? "synced" : "acknowledged" });
  }

  async changeItem(writer) {
    const _id = this.random.integer(0, ITEMS_EACH - 1) * WRITERS + writer;
    const items = this.app.collection("items");
    const item = itemOf(_id, ++this.lastVersion);
    if (this.random.chance(0.2))
      return this.promising(`item ${_id}`, 0, (options) => items.deleteOne({ _id }, options));
    await this.promising(`item ${_id}`, item.version, (options) =>
      this.random.oneOf(
        () => items.replaceOne({ _id }, item, { ...options, upsert: true }),
        () => items.updateOne({ _id }, { $set: item }, { ...options, upsert: true }),
      ),
    );
  }

  async append() {
    const events = this.app.collection("events");
    this.eventCount ??= await events.countDocuments();
    const batch = this.random.list(1, 20, () => ({ _id: ++this.eventCount }));
    await this.promising("events", this.eventCount, (options) => events.insertMany(batch, options));
  }

  async transfer() {
    const accounts = this.app.collection("accounts");
    const [from, to] = this.random.some(2, 2, [...Array(ACCOUNTS).keys()]);
    this.transfers ??= (await accounts.find().toArray()).reduce((sum, { transfers }) => sum + transfers, 0);
    // Some transfers pass through a document so large that their commits take several slices.
    const isLarge = this.random.chance(0.15);
    const move = async (session) => {
      if (isLarge) await accounts.updateOne({ _id: from }, { $set: { memo: "x".repeat(270_000) } }, { session });
      await accounts.updateOne(
        { _id: from },
        { $inc: { balance: -7, transfers: 1 }, $unset: { memo: 1 } },
        { session },
      );
      await accounts.updateOne({ _id: to }, { $inc: { balance: 7 } }, { session });
    };
    await this.promising("transfers", ++this.transfers, (options) =>
      this.client.withSession((session) => session.withTransaction(move, options)),
    );
  }

  async administer() {
    const { app, random } = this;
    const admin = this.client.db("admin");
    const moveChunk = (name, _id) =>
      admin.command({ moveChunk: `app.${name}`, find: { _id }, to: random.pick(["shard0", "shard1"]) });
    const rebuildIndex = async () => {
      await app.collection("items").createIndex({ version: -1, tags: 1 }, { name: "passing" });
      await app.collection("items").dropIndex("passing");
    };
    await random
      .oneOf(
        () => moveChunk("items", random.pick([0, ...SPLITS])),
        () => moveChunk("items", random.pick([0, ...SPLITS])),
        () => moveChunk("accounts", random.pick([0, ACCOUNTS - 1])),
        rebuildIndex,
        () => app.command({ compact: "items" }),
        () =>
          app
            .collection("items")
            .aggregate([{ $limit: 5 }, { $out: "copy" }])
            .toArray(),
        () => app.collection("copy").drop(),
      )
      .catch((error) => {
        if (!CONFLICTS.has(error.codeName)) throw error;
      });
  }
}

/** Works until `isOver()` or a failure, and answers with the failures. Seeds must rise from one run to the next. */
export async function work(client, seed, tell, isOver = () => false, onFailure = () => {}) {
  const workload = new Workload(client, seed, tell);
  const failures = [];
  const steps = [
    ...Array.from({ length: WRITERS }, (_, writer) => () => workload.changeItem(writer)),
    ...["append", "transfer", "administer"].map((name) => () => workload[name]()),
  ];
  const repeat = async (step) => {
    try {
      while (failures.length === 0 && !isOver()) {
        await step();
        await new Promise((resolve) => setImmediate(resolve));
      }
    } catch (error) {
      failures.push(error);
      onFailure(error);
    }
  };
  await Promise.all(steps.map(repeat));
  return failures;
}
