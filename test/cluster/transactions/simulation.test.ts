// Transfers between accounts on different shards, while chunks move, indexes are built, primaries step down and the
// power fails. The total never changes, no reader sees half a transfer, and no acknowledged one is lost.
// A change stream tells the same story. SEEDS sets how many runs there are.

import type { Document } from "bson";
import { expect, test } from "vitest";
import { ErrorCategory } from "../../../core/base/error-codes.ts";
import { nextTurn } from "../../../core/base/pace.ts";
import { hasErrorCode } from "../../../core/doors/api/errors.ts";
import type { ClientSession, Collection } from "../../../core/doors/index.ts";
import type { LocalShard } from "../../../core/replication/shard.ts";
import { seededRandom } from "../../fuzz/random.mjs";
import { deterministically, expectSameRunTwice } from "../../simulation/deterministic.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { range, TestCluster } from "../placement/support.ts";

const SEEDS = Number(process.env.SEEDS ?? 4);
const FIRST_SEED = Number(process.env.FIRST_SEED ?? 1);
const ROUNDS = 5;
const ACCOUNTS = 12;
const KEYS = 60;
const OPENING_BALANCE = 100;
const FAILOVER_ERRORS = ["CursorNotFound", "Interrupted", "SnapshotTooOld"];
/** With this, a transfer is too large to commit in one slice. */
const LONG_MEMO = "x".repeat(140_000);
const MAJORITY = { writeConcern: { w: "majority" } } as const;

interface Account {
  _id: number;
  k: number;
  balance: number;
  visits: number;
}

interface Transfer {
  _id: number;
  from: number;
  to: number;
  amount: number;
  memo?: string;
}

class Simulation {
  private readonly random: (limit: number) => number;
  private readonly members: number;
  private disk: FaultyDisk;
  private lastTransfer = 0;
  private readonly acknowledged: number[] = [];
  private readonly abandoned: number[] = [];

  private constructor(
    seed: number,
    disk: FaultyDisk,
    private cluster: TestCluster,
  ) {
    this.random = seededRandom(seed);
    this.members = membersOf(seed);
    this.disk = disk;
  }

  static async open(seed: number): Promise<Simulation> {
    const disk = new FaultyDisk(seed);
    return new Simulation(seed, disk, await openCluster(disk, membersOf(seed)));
  }

  async run(): Promise<void> {
    const start = await this.prepare();
    for (const _ of range(ROUNDS)) {
      const crashes = this.random(3) > 0;
      if (crashes) this.disk.cutPower(1 + this.random(150 * this.members));
      await this.underLoad();
      if (crashes) await this.restart();
      await this.audit();
    }
    await this.expectStreamToReplay(start);
    await this.expectNothingLeft();
  }

  /** The shards close too, at once, since work that waits for a primary would hold the cluster up. */
  async close(): Promise<void> {
    await Promise.allSettled([
      this.cluster.close(),
      ...(this.cluster.shards as LocalShard[]).map((shard) => shard.close()),
    ]);
  }

  private get accounts(): Collection<Account> {
    return this.cluster.client.db("app").collection("items");
  }

  private get ledger(): Collection<Transfer> {
    return this.cluster.client.db("app").collection("ledger");
  }

  /** Answers with a resume token from before the accounts. */
  private async prepare(): Promise<unknown> {
    await this.cluster.prepare();
    await this.cluster.admin({ shardCollection: "app.items", key: { k: 1 } });
    await this.cluster.admin({ shardCollection: "app.ledger", key: { _id: "hashed" } });
    for (const k of [10, 20, 30, 40, 50]) await this.cluster.admin({ split: "app.items", middle: { k } });
    for (const k of [20, 30, 40, 50])
      await this.cluster.admin({ moveChunk: "app.items", find: { k }, to: `shard${1 + ((k / 10) % 2)}` });
    const stream = this.accounts.watch([], { maxAwaitTimeMS: 1 });
    await stream.tryNext();
    await stream.close();
    const accounts = range(ACCOUNTS).map((_id) => ({ _id, k: _id * 5, balance: OPENING_BALANCE, visits: 0 }));
    await this.accounts.insertMany(accounts, MAJORITY);
    return stream.resumeToken;
  }

  private async restart(): Promise<void> {
    this.disk = this.disk.restart(this.random(4) === 0 ? "processDeath" : "powerLoss");
    await this.close();
    this.cluster = await openCluster(this.disk, this.members);
  }

  /** Once the power is cut, the cluster is closed, which ends whatever waits. */
  private async underLoad(): Promise<void> {
    const loop = async (times: number, work: () => Promise<unknown>): Promise<void> => {
      for (let time = 0; time < times && !this.disk.isDown; time++) {
        await work().catch((error) => {
          if (!this.disk.isDown || error.name === "AssertionError") throw error;
        });
        for (let turns = this.random(4); turns > 0; turns--) await nextTurn();
      }
    };
    const loops = Promise.all([
      ...range(3).map(() => loop(5, () => this.transfer())),
      loop(6, () => this.read()),
      loop(4, () => this.writePlainly()),
      loop(3, () => this.change()),
      loop(this.members > 1 ? 3 : 0, () => this.failOver()),
    ]);
    let isBusy = true;
    const watch = async (): Promise<void> => {
      while (isBusy && !this.disk.isDown) await nextTurn();
      if (this.disk.isDown) await this.close();
    };
    await Promise.all([loops.finally(() => (isBusy = false)), watch()]);
  }

  private async transfer(): Promise<void> {
    const [from, to, amount] = [this.random(ACCOUNTS), this.random(ACCOUNTS), 1 + this.random(50)];
    const _id = ++this.lastTransfer;
    const [abandons, isDurable] = [this.random(6) === 0, this.random(3) > 0];
    const isLarge = this.random(12) === 0;
    const work = async (session: ClientSession): Promise<void> => {
      const source = await this.accounts.findOne({ _id: from }, { session });
      await this.accounts.updateOne(
        { _id: from },
        { $set: { balance: Number(source?.balance) - amount } },
        { session },
      );
      if (this.random(2)) await nextTurn();
      await this.accounts.updateOne({ _id: to }, { $inc: { balance: amount } }, { session });
      await this.ledger.insertOne({ _id, from, to, amount }, { session });
      if (isLarge) await this.ledger.updateOne({ _id }, { $set: { memo: LONG_MEMO } }, { session });
      if (isLarge) await this.ledger.updateOne({ _id }, { $unset: { memo: true } }, { session });
      if (abandons) await session.abortTransaction();
    };
    if (abandons) this.abandoned.push(_id);
    await this.cluster.client.withSession((session) => session.withTransaction(work, isDurable ? MAJORITY : {}));
    if (isDurable && !abandons) this.acknowledged.push(_id);
  }

  private read(): Promise<unknown> {
    const { client } = this.cluster;
    if (this.random(2))
      return client.withSession((session) => session.withTransaction(() => this.expectBalanced(session)));
    return client
      .withSession({ snapshot: true }, (session) => this.expectBalanced(session))
      .catch((error) => this.tolerate(error));
  }

  private async writePlainly(): Promise<void> {
    const update = this.random(2) ? { $inc: { visits: 1 } } : { $set: { k: this.random(KEYS) } };
    await this.accounts.updateOne({ _id: this.random(ACCOUNTS) }, update).catch((error) => this.tolerate(error));
  }

  private async change(): Promise<void> {
    const move = { moveChunk: "app.items", find: { k: this.random(KEYS) }, to: `shard${this.random(3)}` };
    const build = { createIndexes: "ledger", indexes: [{ key: { amount: 1 }, name: "amount" }] };
    const changed =
      this.random(4) > 0
        ? this.cluster.admin(move)
        : this.cluster.client.db("app").command(this.random(2) ? build : { dropIndexes: "ledger", index: "*" });
    await changed.catch((error) => this.tolerate(error));
  }

  private async failOver(): Promise<void> {
    const shard = this.cluster.shards[this.random(3)];
    const { primary, members } = await shard.send({ kind: "describeSet" });
    const others = members.map(({ id }) => id).filter((id) => id !== primary);
    if (this.random(3) === 0)
      return shard.send({ kind: "control", control: { kind: "stepUp", member: others[this.random(others.length)] } });
    // What the primary writes meanwhile is rolled back.
    for (const member of others) await shard.send({ kind: "control", control: { kind: "hold", member } });
    for (let turns = this.random(12); turns > 0; turns--) await nextTurn();
    await shard.send({ kind: "control", control: { kind: "crash", member: primary } });
    for (const member of others) await shard.send({ kind: "control", control: { kind: "release", member } });
    await shard.send({ kind: "control", control: { kind: "elect", member: others[0] } });
    await shard.send({ kind: "control", control: { kind: "restart", member: primary } });
  }

  /**
   * A failover may end any work that is not retried. And as in MongoDB, a document that changes its shard collides with
   * a copy of itself that a migration is making or has left there.
   */
  private tolerate(error: Error & { codeName?: string }): void {
    if (/E11000 .* index: _id_/.test(error.message)) return;
    if (
      this.members === 1 ||
      !(FAILOVER_ERRORS.includes(error.codeName ?? "") || hasErrorCode(error, ...ErrorCategory.retryable))
    )
      throw error;
  }

  /** The balances are just what the ledger of the same moment says. Answers with the ledger's ids. */
  private async expectBalanced(session?: ClientSession): Promise<number[]> {
    const accounts = await this.accounts.find({}, { session, batchSize: 5 }).sort({ _id: 1 }).toArray();
    if (session) await nextTurn();
    const transfers = await this.ledger.find({}, { session }).toArray();
    const expected = range(ACCOUNTS).map(() => OPENING_BALANCE);
    for (const { from, to, amount } of transfers) {
      expected[from] -= amount;
      expected[to] += amount;
    }
    expect(accounts.map(({ balance }) => balance)).toEqual(expected);
    return transfers.map(({ _id }) => _id);
  }

  private async audit(): Promise<void> {
    const committed = new Set(
      await this.cluster.client.withSession({ snapshot: true }, (session) => this.expectBalanced(session)),
    );
    expect(this.acknowledged.filter((id) => !committed.has(id))).toEqual([]);
    expect(this.abandoned.filter((id) => committed.has(id))).toEqual([]);
    await this.expectBalanced();
  }

  /** A document that changes its shard is a delete and then an insert, so a map by `_id` ends up whole. */
  private async expectStreamToReplay(resumeAfter: unknown): Promise<void> {
    const expected = await this.accounts.find().sort({ _id: 1 }).toArray();
    await this.accounts.insertOne({ _id: -1, k: 0, balance: 0, visits: 0 }, MAJORITY);
    const stream = this.accounts.watch([], { resumeAfter });
    const replayed = new Map<number, Account>();
    for await (const event of stream) {
      const { documentKey, fullDocument, updateDescription, operationType } = event as Document;
      if (documentKey._id === -1) break;
      const { _id } = documentKey;
      if (operationType === "delete") replayed.delete(_id);
      else replayed.set(_id, fullDocument ?? { ...replayed.get(_id), ...updateDescription.updatedFields });
    }
    expect([...replayed.values()].sort((left, right) => left._id - right._id)).toEqual(expected);
  }

  private async expectNothingLeft(): Promise<void> {
    await this.cluster.close();
    this.cluster = await openCluster(this.disk, this.members);
    await this.cluster.expectSound();
    for (const shard of this.cluster.shards) expect(await shard.send({ kind: "listPreparedTransactions" })).toEqual([]);
    expect(await this.cluster.collection("transaction_coordinators", "config").countDocuments()).toBe(0);
  }
}

function membersOf(seed: number): number {
  return seed % 2 === 0 ? 3 : 1;
}

function openCluster(disk: FaultyDisk, members: number): Promise<TestCluster> {
  // On a busy machine a transaction can outlast the half second that a migration waits for it.
  const setParameter = { orphanCleanupDelaySecs: 0, migrationLockAcquisitionMaxWaitMS: 60_000 };
  return TestCluster.open({ directory: "/data", disk, shards: 3, members, cacheSizeMB: 8, setParameter });
}

async function simulate(seed: number): Promise<void> {
  const simulation = await Simulation.open(seed);
  await simulation.run().finally(() => simulation.close());
}

test.each(range(SEEDS).map((run) => FIRST_SEED + run))("seed %i", (seed) =>
  deterministically(seed, () => simulate(seed)),
);

test("a seed replays the same run", () => expectSameRunTwice(2, () => simulate(2)));
