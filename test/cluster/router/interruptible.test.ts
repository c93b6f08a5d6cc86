import { expect, test } from "vitest";
import { Interruptible } from "../../../core/cluster/router/interruptible.ts";
import { ManualClock } from "../../../core/doors/testing/manual-clock.ts";
import type { Shard } from "../../../core/replication/shard.ts";

const NEVER = new Promise<never>(() => {});

function recordingShard(): { shard: Shard; sent: unknown[] } {
  const sent: unknown[] = [];
  return { shard: { send: (request: unknown) => void sent.push(request) } as Shard, sent };
}

test("a wait ends at the time limit", async () => {
  const clock = new ManualClock(0);
  const work = new Interruptible(1, clock);
  work.limitTime(100);
  const ended = expect(work.waitFor(NEVER)).rejects.toMatchObject({ codeName: "MaxTimeMSExpired" });
  await clock.advance(100);
  await ended;
});

test("an interrupt ends a wait and reaches each involved shard once, and no other work", async () => {
  const [work, other] = [1, 2].map((id) => new Interruptible(id, new ManualClock(0)));
  const [first, second] = [recordingShard(), recordingShard()];
  for (const { shard } of [first, second, first]) work.involve(shard);
  const waiting = work.waitFor(NEVER);
  work.interrupt();
  await expect(waiting).rejects.toMatchObject({ codeName: "Interrupted" });
  expect([first.sent.length, second.sent.length, other.shards]).toEqual([1, 1, []]);
});

test("a cursor's time limit leaves out its idle time, and its work goes by the id of the getMore", async () => {
  const clock = new ManualClock(0);
  const find = new Interruptible(1, clock);
  find.limitTime(100);
  await clock.advance(30);
  find.pause();
  await clock.advance(5000);
  const getMore = new Interruptible(2, clock);
  find.resumeAs(getMore);
  expect([find.remainingMs(), find.involve(recordingShard().shard)]).toEqual([70, 2]);
  getMore.interrupt();
  expect(() => find.checkInterrupt()).toThrow("interrupted");
});
