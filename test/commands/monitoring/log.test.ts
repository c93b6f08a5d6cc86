import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Binary, Decimal128, MinKey, ObjectId, Timestamp, UUID } from "bson";
import { expect, test } from "vitest";
import { Service } from "../../../core/doors/service.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { Cluster, type Plain, range } from "../../cluster/router/cluster.ts";
import { logOf } from "./support.ts";

async function slowQueries(cluster: Cluster): Promise<Plain[]> {
  return (await logOf(cluster)).filter(({ id }) => id === 51803).map(({ attr }) => attr);
}

test("a slow query is logged with its plan and its work on all shards", async () => {
  const cluster = await Cluster.open({ shards: 3, slowms: 0 });
  await cluster.shard("c", "k", 1, [10, 20]);
  await cluster.run({ insert: "c", documents: range(30).map((k) => ({ k, odd: k % 2 })) });
  await cluster.run({ find: "c", filter: { odd: 1 }, sort: { odd: 1, k: 1 } });
  await cluster.run({ find: "c", filter: { k: 12 } });
  const [insert, scan, point] = (await slowQueries(cluster)).filter(({ ns }) => ns === "app.c");
  expect(insert).toMatchObject({ ninserted: 30, nShards: 3 });
  expect(scan).toMatchObject({ planSummary: "COLLSCAN", docsExamined: 30, nreturned: 15, hasSortStage: true });
  expect(point).toMatchObject({ planSummary: "IXSCAN { k: 1 }", docsExamined: 1, nShards: 1 });
  expect(point.durationMillis).toBeGreaterThanOrEqual(0);
});

test("a quick command is logged only at a level above 0, and in the log of its own port", async () => {
  const cluster = await Cluster.open({ shards: 2, slowms: 60_000 });
  const { monitor } = cluster.service.cluster;
  await cluster.run({ count: "before" });
  expect(monitor.isWatching).toBe(false);
  await cluster.run({ setParameter: 1, logComponentVerbosity: { command: { verbosity: 1 } } }, "admin");
  expect(monitor.isWatching).toBe(true);
  await cluster.on("shard1").run({ count: "direct" });
  await cluster.run({ count: "routed" });
  const counted = async (port: Cluster): Promise<string[]> =>
    (await slowQueries(port)).flatMap(({ command }) => command.count ?? []);
  expect(await Promise.all([cluster, cluster.on("shard0"), cluster.on("shard1")].map(counted))).toEqual([
    ["routed"],
    [],
    ["direct"],
  ]);
  await cluster.run({ setParameter: 1, logComponentVerbosity: { command: -1 } }, "admin");
  expect(monitor.isWatching).toBe(false);
  await expect(cluster.run({ setParameter: 1, logComponentVerbosity: { colour: 1 } }, "admin")).rejects.toThrow(
    "colour",
  );
});

test("no password reaches the log, even in a command that is refused", async () => {
  const cluster = await Cluster.open({ slowms: 0 });
  const commands = [
    { createUser: "u", pwd: "hunter2", roles: [] },
    { createUser: "v", password: "hunter2", roles: [] },
    { creatUser: "v", passwd: "hunter2" },
    { explain: { updateUser: "u", pwd: "hunter2" } },
    { update: "system.users", updates: [{ q: { user: "x" }, u: { $set: { credentials: "hunter2" } } }] },
  ];
  for (const command of commands) await cluster.run(command, "admin").catch(() => undefined);
  const queries = await slowQueries(cluster);
  expect(queries).toHaveLength(commands.length);
  expect(JSON.stringify(queries)).not.toContain("hunter2");
});

test("every line is JSON of a bounded size, whatever the command holds", async () => {
  const cluster = await Cluster.open({ slowms: 0 });
  const odd = [Number.NaN, 2n ** 60n, /a"\n/i, new Date(8.64e15), new MinKey(), new Timestamp(1n), new UUID()];
  const more = [new ObjectId(), Decimal128.fromString("1.5"), new Binary(Buffer.alloc(20_000)), 'line\n"two"'];
  for (const value of [...odd, ...more, "x".repeat(30_000), range(3000), range(100_000)]) {
    await cluster.run({ find: "c", filter: { a: { $in: [value] } } });
  }
  const queries = await slowQueries(cluster);
  expect(queries.map(({ nreturned }) => nreturned)).toEqual(range(14).map(() => 0));
  expect(Math.max(...queries.map((query) => JSON.stringify(query).length))).toBeLessThan(12_000);
});

test("getLog keeps the latest 1024 lines", async () => {
  const cluster = await Cluster.open({ slowms: 0 });
  for (const n of range(1100)) await cluster.run({ ping: n });
  const { log, totalLinesWritten } = await cluster.run({ getLog: "global" }, "admin");
  expect([log.length, JSON.parse(log.at(-1)).attr.command]).toEqual([1024, { ping: 1099 }]);
  expect(totalLinesWritten).toBeGreaterThan(1100);
});

test.each([
  [false, 3],
  [true, 2],
])("with logappend %s, a start and a rotation leave %i files", async (logappend, files) => {
  const directory = scratchDirectory();
  const logpath = join(directory, "server.log");
  writeFileSync(logpath, "earlier\n");
  const cluster = await Cluster.open({ logpath, logappend });
  await cluster.run({ logRotate: 1 }, "admin");
  await cluster.service.close();
  const texts = readdirSync(directory).map((name) => readFileSync(join(directory, name), "utf8"));
  expect(texts).toHaveLength(files);
  expect(texts.filter((text) => text.startsWith("earlier"))).toHaveLength(1);
  const lines = readFileSync(logpath, "utf8").trim().split("\n");
  expect(lines.map((line) => JSON.parse(line).msg)).toEqual(
    expect.arrayContaining(["Log rotation initiated", "Shutting down"]),
  );
});

test("a log file that cannot be made fails the opening, and frees the directory", async () => {
  const directory = scratchDirectory();
  await expect(Service.open({ directory, logpath: join(directory, "no", "log") })).rejects.toThrow("log file");
  await Cluster.open({ directory });
});
