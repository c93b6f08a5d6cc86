// Transactions over shards on worker threads, where every answer is a promise.
import { expect, test } from "vitest";
import type { Item } from "../../doors/api/doors.ts";
import { range, TestCluster } from "../placement/support.ts";
import { add, balances, spreadAccounts } from "./support.ts";

test("transfers, key updates and readers agree", { timeout: 30_000 }, async () => {
  const { client } = await TestCluster.forTest({ threads: 2 });
  const accounts = client.db("app").collection<Item>("items");
  await spreadAccounts(client, accounts);
  const transfer = (): Promise<unknown> =>
    client.withSession((session) =>
      session.withTransaction(() =>
        Promise.all([add(accounts, 1, -1, { session }), add(accounts, 11, 1, { session })]),
      ),
    );
  const read = async (): Promise<void> => {
    const seen = await client.withSession({ snapshot: true }, (session) => balances(accounts, { session }));
    expect([seen.length, Number(seen[0]) + Number(seen[2])]).toEqual([4, 200]);
  };
  const moveKey = (turn: number): Promise<unknown> =>
    accounts.updateOne({ _id: 2 }, { $set: { k: 5 + 10 * (turn % 3) } });
  await Promise.all(
    [transfer, transfer, read, moveKey].map(async (work) => {
      for (const turn of range(20)) await work(turn);
    }),
  );
  expect(await balances(accounts)).toEqual([60, 100, 140, 100]);
});
