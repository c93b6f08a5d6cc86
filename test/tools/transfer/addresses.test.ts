// The tools at a mongodb:// address: for a user with few rights, with a write concern, and through a failover.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { type Batch, decodeBatch, encodeBatch } from "../../../core/base/batch.ts";
import { DatabaseError } from "../../../core/base/errors.ts";
import type { Request } from "../../../core/base/request.ts";
import { type Doc, doc, firstName, ObjectId } from "../../../core/base/values.ts";
import { Connection } from "../../../core/commands/connection.ts";
import { replicaSet } from "../../../core/doors/testing/index.ts";
import { advise } from "../../../core/tools/advise/advise.ts";
import { exportFile } from "../../../core/tools/export/export.ts";
import { importFile } from "../../../core/tools/import/import.ts";
import { migrate } from "../../../core/tools/migrate/migrate.ts";
import { LostPlaceError, RetryBudget, resumingRead } from "../../../core/tools/transfer/failover.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { inApp, PASSWORD, serve } from "../../commands/access/support.ts";
import { fileOf, namesIn, recorder, served, withOption } from "../support.ts";

const ROWS = '{"_id":1,"n":1}\n{"_id":2,"n":2}\n';

test("a readWrite user runs each tool on a sharded cluster", async () => {
  const { uri: open, user, trusted } = await serve({ auth: true }, { shards: 2 });
  await user("writer", inApp("readWrite"));
  const uri = open.replace("://", `://writer:${encodeURIComponent(PASSWORD)}@`);
  await trusted.run({ create: "c", validator: { n: { $gt: 0 } } });
  await trusted.shard("spread", "n", 1, [5]);
  const [dump, directory, reporter] = [join(scratchDirectory(), "dump/"), scratchDirectory(), recorder()];
  await importFile(uri, "app.c", fileOf(ROWS), {}, reporter);
  await exportFile(uri, "*", dump, {}, reporter);
  await migrate(uri, directory, {}, reporter);
  await importFile(uri, "app.c", dump, { drop: true }, reporter);
  await migrate(directory, uri, { drop: true }, reporter).catch((error) => reporter.problem(error.message));
  expect(await advise(uri, "app.c", {}, reporter)).toMatchObject({ documents: 2 });
  expect(reporter.problems).toEqual([]);

  await trusted.run({ collMod: "c", validator: { n: { $gt: 1 } } });
  await exportFile(uri, "app.c", dump, { overwrite: true }, reporter);
  await expect(importFile(uri, "app.c", dump, { drop: true }, reporter)).rejects.toThrow("app.c is unchanged");
  expect(await trusted.all({ find: "c" })).toHaveLength(2);
});

/** Shows each command that any server of this process has run, and lets the test fail it afterwards. */
function afterEachCommand(look: (name: string, request: Request) => unknown): void {
  const { run } = Connection.prototype;
  const spy = vi.spyOn(Connection.prototype, "run").mockImplementation(async function (this: Connection, request) {
    const reply = await run.call(this, request);
    await look(firstName(request.body) as string, request);
    return reply;
  });
  onTestFinished(() => spy.mockRestore());
}

test("every write has the address's concern, and one that is not met is a failure", async () => {
  const { client, uri } = await served({ members: 3 });
  await importFile(uri, "d.c", fileOf(ROWS), {}, recorder());
  const concerns = new Map<string, unknown>();
  afterEachCommand((name, { body }) => concerns.set(name, body.get("writeConcern")));
  const log = fileOf(`${ROWS}{"$$indexCreated":{"fieldName":"n"}}`);
  await importFile(withOption(uri, "w=3&journal=true"), "d.c", log, { drop: true }, recorder());
  for (const name of ["create", "insert", "update", "createIndexes", "renameCollection", "delete", "drop"]) {
    expect(concerns.get(name), name).toEqual(doc({ w: 3, j: true }));
  }
  await replicaSet(client).hold(2);
  const importing = importFile(withOption(uri, "w=3&wtimeoutMS=1"), "d.c", fileOf('{"_id":3}'), {}, recorder());
  await expect(importing).rejects.toThrow(/did not confirm a write: waiting for replication/);
});

test("a write whose reply is lost in a failover is applied once", async () => {
  const { client, uri } = await served({ shards: 2 });
  await importFile(uri, "d.c", fileOf(ROWS), {}, recorder());
  const failOnce = new Set(["create", "insert", "renameCollection"]);
  const sentIds: unknown[] = [];
  afterEachCommand((name, { body, documents }) => {
    if (name === "insert")
      sentIds.push((documents ? decodeBatch(documents) : (body.get("documents") as Doc[]))[0].get("_id"));
    if (failOnce.delete(name)) throw new DatabaseError("ExceededTimeLimit", "the primary has stepped down");
  });
  const [options, reporter] = [{ drop: true, shardKey: doc({ _id: "hashed" }) }, recorder()];
  await importFile(uri, "d.c", fileOf('{"n":1}\n'.repeat(50)), options, reporter);
  expect([failOnce.size, reporter.problems, await namesIn(client)]).toEqual([0, [], ["c"]]);
  expect(await client.db("d").collection("c").countDocuments()).toBe(50);
  // MongoDB's router would make a new _id for the repeat, and so could store the document on a second shard.
  expect(sentIds).toEqual([expect.any(ObjectId), sentIds[0]]);
});

test("an export and a migration go on when the primary on either side goes down", async () => {
  const [from, to] = [await served({ members: 3 }), await served({ members: 3 })];
  const lines = Array.from({ length: 300 }, (_, _id) => `{"_id":${_id}}\n`).join("");
  await importFile(from.uri, "d.c", fileOf(lines), {}, recorder());
  const failAt = new Map([["find", from.client]]);
  afterEachCommand(async (name, { body }) => {
    const client = failAt.get(name);
    if (!client || body.get(name) !== "c") return;
    failAt.delete(name);
    const set = replicaSet(client);
    const former = (await set.primary()) as number;
    await set.failover();
    await set.restart(former);
  });
  const path = join(scratchDirectory(), "out.json");
  await exportFile(from.uri, "d.c", path, {}, recorder());
  expect(failAt.size).toBe(0);
  failAt.set("find", from.client).set("insert", to.client);
  expect(await migrate(from.uri, to.uri, {}, recorder())).toMatchObject([{ documents: 300 }]);
  expect(failAt.size).toBe(0);
  expect(readFileSync(path, "utf8")).toBe(lines);
});

test("a read goes on after a lost cursor only if the new one starts with the same documents", async () => {
  async function readWith(...cursors: number[][][]): Promise<unknown[]> {
    async function* open(): AsyncGenerator<Batch> {
      for (const ids of cursors.shift() ?? []) yield encodeBatch(ids.map((_id) => doc({ _id })));
      if (cursors.length > 0) throw new DatabaseError("PrimarySteppedDown", "gone");
    }
    const ids: unknown[] = [];
    for await (const batch of resumingRead(open, new RetryBudget(Number.POSITIVE_INFINITY))) {
      ids.push(...decodeBatch(batch).map((document) => document.get("_id")));
    }
    return ids;
  }
  expect(await readWith([[1, 2]], [[1], [2, 3], [4]])).toEqual([1, 2, 3, 4]);
  await expect(readWith([[1, 2]], [[1, 3, 2]])).rejects.toThrow(LostPlaceError);
  await expect(readWith([[1, 2]], [[1]])).rejects.toThrow(LostPlaceError);
});
