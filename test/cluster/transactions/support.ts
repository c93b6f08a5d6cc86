// Accounts on three shards, and sessions that end with their test.
import { expect, onTestFinished } from "vitest";
import { nextTurn } from "../../../core/base/pace.ts";
import type { Client, ClientSession, Collection } from "../../../core/doors/index.ts";
import { failure, type Item } from "../../doors/api/doors.ts";

export const TRANSIENT = "TransientTransactionError";

/** Accounts 1 and 2 on shard0, 11 on shard1 and 21 on shard2, with 100 each. Their key `k` is their `_id`. */
export async function spreadAccounts(client: Client, accounts: Collection<Item>): Promise<void> {
  const admin = client.db("admin");
  const ns = accounts.namespace;
  await admin.command({ enableSharding: accounts.dbName, primaryShard: "shard0" });
  await admin.command({ shardCollection: ns, key: { k: 1 } });
  for (const k of [10, 20]) await admin.command({ split: ns, middle: { k } });
  for (const k of [10, 20])
    await admin.command({ moveChunk: ns, find: { k }, to: `shard${k / 10}`, _waitForDelete: true });
  await accounts.insertMany([1, 2, 11, 21].map((k) => ({ _id: k, k, balance: 100 })));
}

export function begin(client: Client): { session: ClientSession } {
  const session = client.startSession();
  onTestFinished(() => session.endSession());
  session.startTransaction();
  return { session };
}

export async function balances(accounts: Collection<Item>, options?: { session: ClientSession }): Promise<unknown[]> {
  return (await accounts.find({}, options).sort({ _id: 1 }).toArray()).map(({ balance }) => balance);
}

export function add(
  accounts: Collection<Item>,
  k: number,
  amount: number,
  options?: { session: ClientSession },
): Promise<unknown> {
  return accounts.updateOne({ k }, { $inc: { balance: amount } } as object, options);
}

export async function expectTransient(pending: Promise<unknown>, codeName: string): Promise<void> {
  expect(await failure(pending)).toMatchObject({ codeName, errorLabels: [TRANSIENT] });
}

/** It gives the work time to go through a socket and back. */
export async function expectWaiting(client: Client, pending: Promise<unknown>): Promise<void> {
  let isSettled = false;
  void Promise.allSettled([pending]).then(() => {
    isSettled = true;
  });
  for (let turn = 0; turn < 10; turn++) await client.db("admin").command({ ping: 1 }).then(nextTurn);
  expect(isSettled).toBe(false);
}
