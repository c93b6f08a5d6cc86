// Grows, shrinks and restarts a served cluster under drivers that stay connected throughout. A seed gives the same
// changes and writes each time, though the sockets may interleave them differently. FIRST_SEED sets the first seed.
import { type ChangeStream, type Collection, MongoClient } from "mongodb";
import { expect, onTestFinished, test } from "vitest";
import { type Client, open } from "../../core/doors/index.ts";
import { replicaSet } from "../../core/doors/testing/index.ts";
import { scratchDirectory } from "../bindings/host/scratch.ts";
import { range } from "../cluster/router/cluster.ts";
import { Random } from "../fuzz/random.mjs";

const SEEDS = Number(process.env.SEEDS ?? 6);
const FIRST_SEED = Number(process.env.FIRST_SEED ?? 1);
const STEPS = 14;
const NS = "app.rows";
const PATIENCE = { serverSelectionTimeoutMS: 20_000, heartbeatFrequencyMS: 500, minHeartbeatFrequencyMS: 10 };

type Row = { _id: number; k: number };

class Served {
  client!: Client;
  uri = "";
  port = 0;
  private emptied: string | undefined;
  private readonly directory = scratchDirectory();

  constructor(
    private readonly random: Random,
    private readonly members: number,
  ) {}

  async start(): Promise<void> {
    this.client = await open(this.directory, { members: this.members, setParameter: { orphanCleanupDelaySecs: 0 } });
    ({ uri: this.uri, port: this.port } = await this.client.listen({ port: this.port }));
  }

  async restart(): Promise<void> {
    await this.client.close();
    await this.start();
  }

  async shards(): Promise<string[]> {
    return (await this.client.sh.listShards()).map(({ _id }) => _id);
  }

  async addShard(): Promise<void> {
    if ((await this.shards()).length < 3) await this.client.sh.addShard();
    await this.moveChunk();
  }

  async moveChunk(): Promise<void> {
    const to = this.random.pick(await this.shards());
    await this.client.sh.moveChunk(NS, { k: this.random.integer(0, 99) }, to, { _waitForDelete: true });
  }

  async removeShard(): Promise<void> {
    const [name, heir] = this.random.some(2, 2, await this.shards());
    if (!heir) return;
    const { sh } = this.client;
    for (const k of [0, 25, 50, 75]) await sh.moveChunk(NS, { k }, heir, { _waitForDelete: true });
    await sh.movePrimary("app", heir);
    this.emptied = name;
  }

  /** A shard goes one step after it was emptied. As in MongoDB, it takes along the events that are still unread. */
  async finishRemoval(): Promise<void> {
    const { emptied } = this;
    if (!emptied) return;
    this.emptied = undefined;
    const state = async (): Promise<string> => (await this.client.sh.removeShard(emptied)).state;
    await expect.poll(state, { interval: 5, timeout: 20_000 }).toBe("completed");
  }

  async changeMembers(): Promise<void> {
    const rs = this.client.rs.of((await this.shards())[0]);
    const { members } = await rs.status();
    const secondaries = members.filter(({ stateStr }) => stateStr === "SECONDARY");
    if (members.length > 3) await rs.remove(this.random.pick(secondaries)._id);
    else await rs.add();
    await this.settle();
  }

  async stepDown(): Promise<void> {
    const [shard] = await this.shards();
    const { members } = await this.client.rs.of(shard).status();
    const secondaries = members.filter(({ stateStr }) => stateStr === "SECONDARY");
    if (secondaries.length === 0) return;
    await this.client.member(shard, this.random.pick(secondaries)._id).db("admin").command({ replSetStepUp: 1 });
    await this.settle();
  }

  private async settle(): Promise<void> {
    await replicaSet(this.client, (await this.shards())[0]).settle();
  }
}

/** The address that `listen` gives, and the two that people type. */
function addressesOf({ uri, port }: Served): string[] {
  return [uri, `mongodb://127.0.0.1:${port}/`, `mongodb://127.0.0.1:${port}/?replicaSet=shard0`];
}

async function connect(address: string): Promise<Collection<Row>> {
  const driver = await MongoClient.connect(address, PATIENCE);
  onTestFinished(() => driver.close());
  return driver.db("app").collection<Row>("rows");
}

async function idsOf(stream: ChangeStream<Row>, count: number): Promise<number[]> {
  const ids: number[] = [];
  while (ids.length < count) ids.push(((await stream.next()) as { documentKey: Row }).documentKey._id);
  return ids.sort((left, right) => left - right);
}

async function simulate(seed: number): Promise<void> {
  const random = new Random(seed);
  const served = new Served(random, seed % 2 ? 3 : 1);
  await served.start();
  onTestFinished(() => served.client.close());
  await served.client.sh.shardCollection(NS, { k: 1 });
  await served.client.sh.stopBalancer();
  for (const k of [25, 50, 75]) await served.client.sh.splitAt(NS, { k });
  const drivers = await Promise.all(addressesOf(served).map(connect));
  const streams = drivers.map((rows) => rows.watch([], { maxAwaitTimeMS: 20 }));
  for (const stream of streams) await stream.tryNext();

  const written: Row[] = [];
  const changes = ["addShard", "addShard", "removeShard", "changeMembers", "stepDown", "stepDown", "restart"] as const;
  for (const step of range(STEPS)) {
    // A failover first leads the drivers that discover hosts away from the cluster's port.
    const change = step < 2 ? "stepDown" : random.pick(changes);
    const batches = drivers.map(() => range(4).map(() => ({ _id: -1, k: random.integer(0, 99) })));
    for (const row of batches.flat()) row._id = written.push(row);
    const changing = served.finishRemoval().then(() => served[change]());
    const writing = drivers.map(async (rows, i) => {
      // A driver does not always retry a write whose server has gone, so only a restart is not raced.
      if (change === "restart") await changing;
      for (const row of batches[i]) await rows.insertOne(row);
    });
    await Promise.all([changing, ...writing]);
    for (const [i, rows] of drivers.entries()) {
      const context = `driver ${i} after step ${step}, ${change}`;
      expect(await rows.find().sort({ _id: 1 }).toArray(), context).toEqual(written);
      expect(await idsOf(streams[i], 12), context).toEqual(written.slice(-12).map(({ _id }) => _id));
    }
  }
  for (const address of addressesOf(served))
    expect(await (await connect(address)).countDocuments()).toBe(written.length);
}

test.each(range(SEEDS).map((i) => FIRST_SEED + i))("seed %i keeps drivers whole as the cluster changes", simulate);
