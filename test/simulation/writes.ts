// Writers and majority readers. What a majority has acknowledged or shown must last, and a retry must apply once.
import assert from "node:assert/strict";
import { UUID } from "bson";
import type { Cluster, Plain } from "../cluster/router/cluster.ts";
import type { Workload, World } from "./world.ts";

const MAJORITY = { w: "majority" };

function isAcknowledged(reply: Plain): boolean {
  return reply.writeErrors === undefined && reply.writeConcernError === undefined;
}

export function writes(world: World): Workload {
  const lasting = new Set<number>();
  const lastingTokens = new Set<number>();
  let next = 0;

  /** On a cluster of one shard, sometimes a member's own port: it may be a primary that has been cut off. */
  async function door(wanted: string): Promise<Cluster> {
    const [shard, other] = world.shards;
    const members = (await world.status(shard)).members.filter(({ state }) => state === wanted);
    return other || members.length === 0 || world.below(2) ? world.router : world.member(shard, world.pick(members).id);
  }

  async function insert(writeConcern?: Plain): Promise<void> {
    const _id = next++;
    const reply = await (await door("PRIMARY")).run({
      insert: "items",
      documents: [{ _id }],
      ...(writeConcern && { writeConcern }),
    });
    if (writeConcern === MAJORITY && isAcknowledged(reply)) lasting.add(_id);
  }

  async function read(): Promise<void> {
    const reader = await door(world.pick(["PRIMARY", "SECONDARY"]));
    for (const { _id } of await reader.all({ find: "items", readConcern: { level: "majority" } })) lasting.add(_id);
  }

  const unfinished: Plain[] = [];

  /** A write that may have failed is sent again later, also after a power loss. */
  async function push(): Promise<void> {
    const update = { q: { _id: world.below(2) }, u: { $push: { tokens: next++ } }, upsert: true };
    const fresh = {
      update: "lists",
      updates: [update],
      lsid: { id: new UUID() },
      txnNumber: 1n,
      writeConcern: MAJORITY,
    };
    const command = unfinished.shift() ?? fresh;
    const reply = await world.router.run(command).catch(() => undefined);
    if (reply && isAcknowledged(reply)) lastingTokens.add(command.updates[0].u.$push.tokens);
    if (!reply || !isAcknowledged(reply) || world.below(4) === 0) unfinished.push(command);
  }

  async function churn(): Promise<void> {
    const [_id, n] = [world.below(6), world.below(6)];
    const command = world.pick([
      {
        insert: "scratch",
        documents: [
          { _id, n },
          { _id: _id + 1, n: [n + 10] },
        ],
        ordered: false,
      },
      { update: "scratch", updates: [{ q: { _id }, u: { $set: { n }, $inc: { count: 1 } }, upsert: true }] },
      { update: "scratch", updates: [{ q: { n: { $lt: n } }, u: { $push: { list: n } }, multi: true }] },
      { delete: "scratch", deletes: [{ q: { _id: { $gte: _id } }, limit: world.below(2) }] },
      world.pick([
        { createIndexes: "scratch", indexes: [{ key: { n: 1 }, name: "n_1", unique: true }] },
        { dropIndexes: "scratch", index: "n_1" },
        { drop: "scratch" },
      ]),
    ]);
    await (await door("PRIMARY")).run({ ...command, writeConcern: { w: 1 } });
  }

  return {
    async prepare() {
      await world.router.run({ create: "items", writeConcern: MAJORITY });
      await world.service.topology.configShard.send({ kind: "sync" });
    },

    actions: [
      [16, () => world.spawn(() => insert(MAJORITY))],
      [8, () => world.spawn(() => insert(world.pick([{ w: 1 }, undefined])))],
      [8, () => world.spawn(read)],
      [8, () => world.spawn(push)],
      [12, () => world.spawn(churn)],
    ],

    async verify() {
      const found = new Set((await world.router.all({ find: "items" })).map(({ _id }) => _id));
      assert.deepEqual(
        [...lasting].filter((_id) => !found.has(_id)),
        [],
        "committed writes were lost",
      );
      const tokens = (await world.router.all({ find: "lists" })).flatMap((list) => list.tokens);
      assert.equal(new Set(tokens).size, tokens.length, "a retried write was applied twice");
      assert.deepEqual(
        [...lastingTokens].filter((token) => !tokens.includes(token)),
        [],
        "committed writes were lost",
      );
    },
  };
}
