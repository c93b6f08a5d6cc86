// Crashes, partitions, elections and reconfigurations. No term may have two primaries, and all members end up equal.
import assert from "node:assert/strict";
import type { Control } from "../../core/replication/set/state.ts";
import type { Plain } from "../cluster/router/cluster.ts";
import type { Action, Workload, World } from "./world.ts";

const MOST_MEMBERS = 5;
const SMALL_OPLOG_BYTES = 4000;

export function faults(world: World): Workload {
  const primaries = new Map<string, number>();

  const onMember = (weight: number, control: Control, when: (state: string) => boolean = () => true): Action => [
    weight,
    async () => {
      const shard = world.pick(world.shards);
      const { members } = await world.status(shard);
      const chosen = members.filter(({ state }) => when(state));
      if (chosen.length > 0) world.spawn(() => world.control(shard, { ...control, member: world.pick(chosen).id }));
    },
  ];
  const onShard = (weight: number, act: (shard: string) => Promise<unknown>): Action => [
    weight,
    () => world.spawn(() => act(world.pick(world.shards))),
  ];

  async function partition(shard: string): Promise<void> {
    const { members } = await world.status(shard);
    await world.control(shard, {
      kind: "partition",
      sides: [members.map(({ id }) => id).filter(() => world.below(3) === 0)],
    });
  }

  async function isolatePrimary(shard: string): Promise<void> {
    const { primary } = await world.status(shard);
    if (primary !== undefined) await world.control(shard, { kind: "partition", sides: [[primary]] });
  }

  async function reconfigure(shard: string): Promise<void> {
    const { primary } = await world.status(shard);
    if (primary === undefined) return;
    const member = world.member(shard, primary);
    const { config } = await member.run({ replSetGetConfig: 1 }, "admin");
    const members: Plain[] = config.members;
    const chosen = world.pick(members);
    const _id = Math.max(...members.map((each) => each._id)) + 1;
    world.pick([
      () => members.length < MOST_MEMBERS && members.push({ _id, host: `new${_id}` }),
      () => members.length > 2 && members.splice(members.indexOf(chosen), 1),
      () => Object.assign(chosen, { priority: world.below(3) }),
      () => Object.assign(chosen, chosen.votes ? { votes: 0, priority: 0 } : { votes: 1, priority: 1 }),
    ])();
    await member.run({ replSetReconfig: { ...config, version: config.version + 1 } }, "admin");
  }

  /** Losing a disk is survivable only while the others have all that it had. */
  async function wipe(): Promise<void> {
    await world.recover();
    const shard = world.pick(world.shards);
    await world.control(shard, { kind: "wipe", member: world.pick((await world.status(shard)).members).id });
    await world.control(shard, { kind: "elect" });
  }

  async function contentsOf(shard: string, id: number): Promise<Plain> {
    const member = world.member(shard, id);
    const contents: Plain = {};
    for (const { name, info } of await member.all({ listCollections: 1 })) {
      const indexes = await member.all({ listIndexes: name });
      const byIndex = await Promise.all(
        indexes.map(({ key }) => member.all({ find: name, hint: key, sort: { _id: 1 } })),
      );
      contents[name] = { uuid: info.uuid, indexes, byIndex };
    }
    return contents;
  }

  return {
    actions: [
      onMember(2, { kind: "crash" }),
      onMember(1, { kind: "crash" }, (state) => state === "PRIMARY"),
      onMember(1, { kind: "stop" }),
      onMember(8, { kind: "restart" }, (state) => state === "DOWN"),
      onMember(2, { kind: "hold" }),
      onMember(6, { kind: "release" }),
      onMember(4, { kind: "stepUp" }),
      onMember(1, { kind: "stepDown", seconds: 1, catchUpSeconds: 0, force: true }, (state) => state === "PRIMARY"),
      onMember(1, { kind: "resizeOplog", bytes: SMALL_OPLOG_BYTES }),
      onShard(2, partition),
      onShard(3, isolatePrimary),
      onShard(4, (shard) => world.control(shard, { kind: "partition", sides: [] })),
      onShard(4, (shard) => world.control(shard, { kind: "elect" })),
      onShard(3, reconfigure),
      [3, () => world.clock.advance(world.pick([100, 2000, 10_000]))],
      [1, () => (world.below(3) === 0 ? wipe() : world.cutPower())],
    ],

    async check() {
      for (const shard of world.shards) {
        for (const { id, state, term, failure } of (await world.status(shard)).members) {
          assert.equal(failure, undefined);
          if (state !== "PRIMARY") continue;
          assert.equal(primaries.get(`${shard}/${term}`) ?? id, id, `${shard} has two primaries in term ${term}`);
          primaries.set(`${shard}/${term}`, id);
        }
      }
    },

    async verify() {
      for (const shard of world.shards) {
        const { primary, members } = await world.status(shard);
        assert.ok(primary !== undefined, `${shard} has no primary after healing`);
        const expected = await contentsOf(shard, primary);
        for (const { id, last, failure } of members) {
          assert.deepEqual([last, failure], [members[0].last, undefined]);
          assert.deepEqual(await contentsOf(shard, id), expected, `member ${id} of ${shard} differs from its primary`);
        }
      }
    },
  };
}
