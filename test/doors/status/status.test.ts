import { expect, test } from "vitest";
import { panelsOf } from "../../../core/doors/dashboard/page/panels.ts";
import { open } from "../../../core/doors/index.ts";
import { ratesBetween } from "../../../core/doors/status/types.ts";
import { statusLines } from "../../../core/tools/cli/status.ts";
import { statusOf } from "../dashboard/support.ts";

const MARKUP = "<img src=x onerror=alert(1)>";

test("it maps chunks, zones and orphans, and shows names and values as text", async () => {
  await using client = await open({ shards: 2 });
  const [admin, ns] = [client.db("admin"), `d.${MARKUP}`];
  await admin.command({ balancerStop: 1 });
  await admin.command({ enableSharding: "d", primaryShard: "shard0" });
  await client.sh.shardCollection(ns, { k: 1 });
  await client
    .db("d")
    .collection(MARKUP)
    .insertMany([{ k: 1 }, { k: MARKUP }, { k: "x" }]);
  await client.db("d").collection(`${MARKUP}"`).insertOne({});
  await admin.command({ split: ns, middle: { k: MARKUP } });
  await admin.command({ moveChunk: ns, find: { k: MARKUP }, to: "shard1" });
  await client.sh.addShardToZone("shard1", MARKUP);
  await client.sh.updateZoneKeyRange(ns, { k: MARKUP }, { k: "z" }, MARKUP);
  await admin.command({ profile: 0, slowms: 0 });
  await client.db("d").collection(MARKUP).find({ k: MARKUP }).toArray();

  const status = await statusOf(await client.dashboard());
  const min = JSON.stringify(MARKUP);
  expect(status).toMatchObject({
    gaps: [],
    isBalancerOn: false,
    unsharded: [{ ns: `${ns}"`, shard: "shard0" }],
    migrations: [{ ns, from: "shard0", to: "shard1", state: "done", documents: 2 }],
  });
  expect(status.collections[0]).toMatchObject({
    chunks: [
      { shard: "shard0", start: 0, end: 1 / 3 },
      { shard: "shard1", start: 1 / 3, end: 1, min },
    ],
    zones: [{ zone: MARKUP, start: 1 / 3, end: 2 / 3 }],
    orphaned: [{ shard: "shard0", min, max: "MaxKey" }],
    holdings: [
      { documents: 1, orphans: 2 },
      { documents: 2, orphans: 0 },
    ],
  });
  expect(status.slowQueries[0]).toMatchObject({ ns, command: expect.stringContaining(`filter: { k: ${min} }`) });
  const panels = panelsOf(status);
  for (const id of ["collections", "shards", "migrations", "slow"]) expect(panels[id].source).toContain("&lt;img");
  for (const { source } of Object.values(panels)) expect(source).not.toMatch(/<img|NaN|undefined/);
  expect(statusLines(status).join("\n")).toMatch(/shard0 +█{16}░{32} /);
});

test("it shows a migration while it runs, and the members", async () => {
  await using client = await open({ shards: 2, members: 3 });
  const admin = client.db("admin");
  await admin.command({ enableSharding: "d", primaryShard: "shard0" });
  await client.sh.shardCollection("d.c", { _id: 1 });
  await client.db("d").collection("c").insertOne({});
  const dashboard = await client.dashboard();
  // A locked secondary applies nothing, so the migration waits for it.
  const secondary = client.member("shard1", 2).db("admin");
  await secondary.command({ fsync: 1, lock: true });
  const throttle = { _secondaryThrottle: true, writeConcern: { w: 3 } };
  const moving = admin.command({ moveChunk: "d.c", find: { _id: 1 }, to: "shard1", ...throttle });
  const span = { from: "shard0", to: "shard1" };
  await expect
    .poll(() => statusOf(dashboard), { timeout: 10_000 })
    .toMatchObject({ migrations: [{ ...span, state: "running" }], collections: [{ moving: [span], orphaned: [] }] });
  await secondary.command({ fsyncUnlock: 1 });
  await moving;
  const { shards, migrations } = await statusOf(dashboard);
  expect(migrations).toMatchObject([{ state: "done" }]);
  expect(shards[0].members.map(({ state }) => state)).toEqual(["PRIMARY", "SECONDARY", "SECONDARY"]);
});

test("rates leave out the dashboard's own reads", async () => {
  await using client = await open();
  const dashboard = await client.dashboard();
  await statusOf(dashboard);
  const before = await statusOf(dashboard);
  await client.db("d").collection("c").insertMany([{}, {}, {}]);
  const after = await statusOf(dashboard);
  expect(after).toMatchObject({ gaps: [], unsharded: [{ ns: "d.c" }] });
  const rates = ratesBetween(before, { ...after, takenAtMs: before.takenAtMs + 500 });
  expect(rates).toEqual({ insert: 6, query: 0, update: 0, delete: 0, getmore: 0, command: 0 });
});
