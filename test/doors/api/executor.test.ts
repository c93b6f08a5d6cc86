// What the API sends, and how it takes failures that a healthy cluster does not give. The database here is a script.
import { expect, test } from "vitest";
import { encodeBatch } from "../../../core/base/batch.ts";
import { systemClock } from "../../../core/base/clock.ts";
import { DatabaseError } from "../../../core/base/errors.ts";
import type { Reply, Request } from "../../../core/base/request.ts";
import { type Doc, doc } from "../../../core/base/values.ts";
import type { Cluster } from "../../../core/cluster/cluster.ts";
import { CommandRequest } from "../../../core/commands/request.ts";
import { Client } from "../../../core/doors/api/client.ts";
import { docToObject } from "../../../core/doors/api/codec/decoder.ts";
import { DEFAULT_SETTINGS } from "../../../core/doors/api/settings.ts";
import type { Document } from "../../../core/doors/index.ts";
import { failure } from "./doors.ts";

const STEPPED_DOWN = new DatabaseError(189, "stepped down");
const DONE: Reply = { body: doc({ n: 1 }) };

function batchOf(id: bigint, ...documents: Doc[]): Reply {
  return { body: doc(), cursor: { id, ns: "a.b", batch: encodeBatch(documents), first: true } };
}

function scripted(members: number, ...answers: (Reply | Error)[]): { client: Client; sent: Document[] } {
  const sent: Document[] = [];
  const run = ({ body }: Request): Reply => {
    if (body.has("killCursors")) return DONE;
    sent.push(docToObject(body));
    const answer = answers.shift() ?? DONE;
    if (answer instanceof Error) throw answer;
    return answer;
  };
  const cluster = {
    connect: () => ({ run, prepare: CommandRequest.unprepared, close: () => {} }),
    topology: {
      members: () => Array.from({ length: members }, (_, id) => ({ shard: "shard0", id })),
      onMembersChange: () => () => {},
    },
    close: async () => {},
  };
  return { client: new Client(cluster as unknown as Cluster, systemClock, DEFAULT_SETTINGS), sent };
}

test("a write to a replica set is retried once, as the same write", async () => {
  const { client, sent } = scripted(3, STEPPED_DOWN, DONE, STEPPED_DOWN, STEPPED_DOWN, STEPPED_DOWN);
  const items = client.db("a").collection("b");
  await items.updateOne({}, { $inc: { n: 1 } });
  expect(sent[1]).toEqual(sent[0]);
  expect(await failure(items.deleteOne({}))).toMatchObject({ code: 189 });
  expect(await failure(items.updateMany({}, { $inc: { n: 1 } }))).toMatchObject({ code: 189 });
  expect(sent.map(({ txnNumber }) => txnNumber)).toEqual([1, 1, 2, 2, undefined]);
});

test("under timeoutMS a write is retried for as long as there is time", async () => {
  const { client, sent } = scripted(3, STEPPED_DOWN, STEPPED_DOWN, STEPPED_DOWN, DONE);
  await client.db("a").collection("b").deleteOne({}, { timeoutMS: 50_000 });
  expect(sent.map(({ txnNumber }) => txnNumber)).toEqual([1, 1, 1, 1]);
});

test("concerns and preferences go only with the commands that take them", async () => {
  const { client, sent } = scripted(1);
  const db = client.db("a", { writeConcern: { w: 2 }, readConcern: "majority", readPreference: "secondary" });
  await db.collection("b").insertOne({}, { writeConcern: { journal: true } });
  await db.collection("b").estimatedDocumentCount();
  await db.command({ ping: 1 });
  expect(sent).toEqual([
    { insert: "b", writeConcern: { w: 2, j: true } },
    { count: "b", readConcern: { level: "majority" }, $readPreference: { mode: "secondary" } },
    { ping: 1 },
  ]);
});

test("an unmet write concern is an error that keeps the result", async () => {
  const unmet = {
    body: doc({ n: 1, writeConcernError: { code: 64, errmsg: "timed out", errInfo: { wtimeout: true } } }),
  };
  const items = scripted(1, unmet, unmet).client.db("a").collection("b");
  const expected = { name: "MongoWriteConcernError", code: 64, errInfo: { wtimeout: true }, result: { n: 1 } };
  expect(await failure(items.insertOne({}))).toMatchObject(expected);
  expect(await failure(items.insertMany([{}]))).toMatchObject({
    name: "MongoBulkWriteError",
    code: 64,
    insertedCount: 1,
  });
});

test("a commit that meets a failover is repeated with a majority", async () => {
  const { client, sent } = scripted(3, DONE, STEPPED_DOWN, STEPPED_DOWN);
  const session = client.startSession();
  await session.withTransaction(() => client.db("a").collection("b").insertOne({}, { session }));
  expect(sent.map((body) => body.writeConcern?.w)).toEqual([undefined, undefined, "majority", "majority"]);
});

test("a change stream resumes after its last event, and ends with its cursor", async () => {
  const [first, second] = [1, 2].map((token) => doc({ _id: { token } }));
  const { client, sent } = scripted(3, batchOf(9n, first), STEPPED_DOWN, batchOf(0n, second));
  expect(await client.watch().stream().toArray()).toEqual([{ _id: { token: 1 } }, { _id: { token: 2 } }]);
  expect(sent[2].pipeline).toEqual([{ $changeStream: { allChangesForCluster: true, resumeAfter: { token: 1 } } }]);
});

test("a loop of awaited calls lets timers run, and calls keep their order", async () => {
  const { client, sent } = scripted(1);
  let hasFired = false;
  setTimeout(() => {
    hasFired = true;
  });
  for (let n = 0; !hasFired; n += 2) await Promise.all([client.db().command({ n }), client.db().command({ n: n + 1 })]);
  expect(sent.every(({ n }, i) => n === i)).toBe(true);
});
