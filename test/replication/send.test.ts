// What the wrappers of a shard do with a request, for kinds and corners that no command shows by itself.
import { expect, test, vi } from "vitest";
import { encodeBatch } from "../../core/base/batch.ts";
import { nextTurn } from "../../core/base/pace.ts";
import { doc, Parameter } from "../../core/base/values.ts";
import { parseDeleteStatement, parseQuery } from "../../core/query/query.ts";
import { LoggedMember } from "../../core/replication/logged-member.ts";
import type { Shard, ShardRequest } from "../../core/replication/shard.ts";
import { pack, unpack } from "../../core/replication/threads/parcel.ts";
import { range, TestCluster } from "../cluster/placement/support.ts";

const ns = "app.items";
const documents = encodeBatch(range(3).map((_id) => doc({ _id })));

async function filledShard(members: number): Promise<Shard> {
  const [shard] = (await TestCluster.forTest({ shards: 1, members })).shards;
  await shard.send({ kind: "insert", ns, documents, ordered: true });
  await shard.send({ kind: "sync" });
  return shard;
}

test.each([1, 3])("a read of the primary of %i is handed to the member as it is, with no promise", async (members) => {
  const shard = await filledShard(members);
  const received = vi.spyOn(LoggedMember.prototype, "send");
  for (const readConcern of [undefined, doc({ level: "local" })]) {
    const request: ShardRequest<"find"> = {
      kind: "find",
      ns,
      query: parseQuery({ filter: doc({ _id: 1 }) }),
      batchSize: 10,
      readConcern,
    };
    expect(shard.send(request)).toMatchObject({ cursorId: 0, batch: { count: 1 } });
    expect(received.mock.lastCall?.[0]).toBe(request);
  }
  received.mockRestore();
});

test.each([1, 3])("a lock on one of %i members holds back writes, in order, and no reads", async (members) => {
  const shard = await filledShard(members);
  const count = (): unknown => shard.send({ kind: "count", ns, query: parseQuery({ filter: doc() }) });
  await shard.send({ kind: "control", control: { kind: "lock" } });
  const held = [
    shard.send({ kind: "delete", ns, ...parseDeleteStatement({ filter: doc(), multi: true }) }),
    shard.send({ kind: "insert", ns, documents: encodeBatch([doc({ _id: 0 })]), ordered: true }),
  ];
  await nextTurn();
  expect(await count()).toBe(3);
  await shard.send({ kind: "control", control: { kind: "unlock" } });
  expect(await Promise.all(held)).toMatchObject([{ matched: 3 }, { inserted: 1 }]);
  expect(await count()).toBe(1);
});

test("a cursor goes on at the member that opened it, and fails while that member is down", async () => {
  const shard = await filledShard(3);
  const { cursorId, holder } = await shard.send({
    kind: "find",
    ns,
    query: parseQuery({ filter: doc() }),
    batchSize: 1,
    member: 2,
  });
  const next = async (): Promise<unknown> => shard.send({ kind: "getMore", cursorId, holder, batchSize: 1 });
  expect(await next()).toMatchObject({ cursorId, batch: { count: 1 } });
  await shard.send({ kind: "control", control: { kind: "stop", member: 2 } });
  await expect(next()).rejects.toMatchObject({ codeName: "HostUnreachable" });
  await shard.send({ kind: "control", control: { kind: "restart", member: 2 } });
  await shard.send({ kind: "control", control: { kind: "settle" } });
  await expect(next()).rejects.toMatchObject({ codeName: "CursorNotFound" });
});

test("a request keeps its parameters on the way to a thread", () => {
  const request = { kind: "count", ns, filter: doc({ a: { $in: [new Parameter(1), 2] } }) };
  expect(unpack(structuredClone(pack(request, [])))).toStrictEqual(request);
});
