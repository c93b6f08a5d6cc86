import { type Document, Long, type MongoClient } from "mongodb";
import { expect, test } from "vitest";
import { doc } from "../../../core/base/values.ts";
import { as, attempt, clientOf, inApp, outcome, PASSWORD, type Role, serve, UNAUTHORIZED } from "./support.ts";

type Case = [allowed: boolean, db: string, command: Document];

const aggregate = (target: string | 1, ...pipeline: Document[]): Document => ({
  aggregate: target,
  pipeline,
  cursor: {},
});
const lookup = (from: unknown, ...pipeline: Document[]): Document => ({ $lookup: { from, pipeline, as: "x" } });
const insert = (name: string): Document => ({ insert: name, documents: [{}] });
const bulk = (op: Document): Document => ({ bulkWrite: 1, ops: [op], nsInfo: [{ ns: "app.c" }, { ns: "other.c" }] });
const view = (name: string, viewOn: string, ...pipeline: Document[]): Document => ({ create: name, viewOn, pipeline });
const createUser = (...roles: Role[]): Document => ({ createUser: "new", pwd: "p", roles });
const mapReduce = (out: unknown): Document => ({
  mapReduce: "c",
  map: "function () {}",
  reduce: "function () {}",
  out,
});
const ONE = { $documents: [{}] };
const CHUNKS = { db: "config", coll: "chunks" };

const CASES: [roles: Role[], cases: Case[]][] = [
  [
    [inApp("read")],
    [
      [true, "app", { find: "c" }],
      [true, "app", { find: "v" }],
      [true, "app", { explain: { find: "c" } }],
      [true, "app", aggregate("c", lookup("d"), { $unionWith: "e" })],
      [true, "other", aggregate(1, ONE)],
      [true, "admin", aggregate(1, { $currentOp: {} })],
      [true, "admin", { usersInfo: "u" }],
      [false, "other", { find: "c" }],
      [false, "other", { explain: { find: "c" } }],
      [true, "app", mapReduce({ inline: 1 })],
      [false, "app", mapReduce("d")],
      [false, "other", { listCollections: 1, nameOnly: true, authorizedCollections: true }],
      [false, "app", { find: "system.views" }],
      [false, "app", insert("c")],
      [false, "app", { explain: { delete: "c", deletes: [{ q: {}, limit: 0 }] } }],
      [false, "app", { findandmodify: "c", remove: true }],
      [false, "app", aggregate("c", { $out: "d" })],
      [false, "app", aggregate("c", { $merge: "d" })],
      [false, "app", aggregate("c", { $indexStats: {} })],
      [false, "app", aggregate("c", { $facet: { a: [lookup("d", lookup(CHUNKS))] } })],
      [false, "other", aggregate(1, ONE, { $unionWith: "c" })],
      [false, "other", aggregate(1, ONE, { $lookup: { pipeline: [ONE, lookup("c")], as: "x" } })],
      [
        false,
        "other",
        aggregate(1, ONE, {
          $graphLookup: { from: "c", as: "r", startWith: 1, connectFromField: "a", connectToField: "b" },
        }),
      ],
      [false, "other", aggregate("c", { $collStats: {} })],
      [true, "app", aggregate("c", { $changeStream: {} })],
      [false, "other", aggregate(1, { $changeStream: {} })],
      [false, "admin", aggregate(1, { $changeStream: { allChangesForCluster: true } })],
      [false, "admin", aggregate(1, { $currentOp: { allUsers: true } })],
      [false, "app", aggregate(1, ONE, { $unionWith: { coll: "c", pipeline: [{ $currentOp: { allUsers: true } }] } })],
      [false, "admin", aggregate(1, { $shardedDataDistribution: {} })],
      [false, "admin", { listDatabases: 1, authorizedDatabases: false }],
      [false, "admin", { usersInfo: 1 }],
      [false, "admin", { updateUser: "u", roles: ["root"] }],
      [false, "admin", { updateUser: "u", roles: [] }],
      [false, "admin", { grantRolesToUser: "u", roles: [inApp("readWrite")] }],
    ],
  ],
  [
    [inApp("readWrite")],
    [
      [true, "app", insert("c")],
      [true, "app", aggregate("c", { $out: "d" })],
      [true, "app", view("w", "c", lookup("d"))],
      [true, "admin", bulk({ insert: 0, document: {} })],
      [true, "admin", { renameCollection: "app.d", to: "app.e" }],
      [false, "admin", bulk({ insert: 1, document: {} })],
      [false, "admin", bulk({ delete: 1.5, filter: {} })],
      [false, "admin", bulk({ filter: {}, delete: 1 })],
      [false, "admin", { renameCollection: "app.e", to: "other.e" }],
      [false, "admin", { renameCollection: "other.c", to: "app.f" }],
      [false, "admin", { renameCollection: "app.e", to: "app.system.users" }],
      [false, "app", aggregate("c", { $out: { db: "other", coll: "c" } })],
      [false, "app", aggregate("c", { $merge: { into: { db: "other", coll: "c" } } })],
      [false, "app", { ...insert("c"), bypassDocumentValidation: true }],
      [false, "app", view("x", "system.views")],
      [false, "app", view("x", "c", lookup(CHUNKS))],
      [false, "app", mapReduce({ merge: "c", db: "other" })],
      [false, "app", { dropDatabase: 1 }],
      [false, "app", createUser()],
    ],
  ],
  [
    ["readWriteAnyDatabase", "dbAdmin"],
    [
      [true, "other", insert("c")],
      [true, "admin", insert("c")],
      [false, "config", { find: "chunks" }],
      [false, "local", { find: "oplog.rs" }],
      [false, "admin", { find: "system.users" }],
      [false, "admin", insert("system.users")],
      [false, "admin", { drop: "system.users" }],
      [false, "admin", { dropDatabase: 1 }],
      [false, "admin", aggregate("c", lookup("system.users"))],
      [false, "admin", view("users", "system.users")],
      [false, "admin", { collMod: "names", pipeline: [] }],
      [false, "admin", { renameCollection: "admin.system.users", to: "admin.mine" }],
      [true, "admin", { find: "names" }],
    ],
  ],
  [
    [inApp("dbAdmin")],
    [
      [true, "app", view("w", "c")],
      [true, "app", aggregate("c", { $collStats: {} })],
      [false, "app", aggregate("c", { $collStats: {} }, { $unionWith: "c" })],
      [false, "app", view("x", "c", lookup(CHUNKS))],
      [false, "app", { find: "v" }],
    ],
  ],
  [
    [inApp("userAdmin")],
    [
      [false, "app", createUser({ role: "root", db: "admin" })],
      [true, "app", createUser("read")],
      [true, "app", { updateUser: "new", pwd: "q" }],
      [false, "app", { grantRolesToUser: "new", roles: [{ role: "read", db: "other" }] }],
      [false, "app", { usersInfo: { forAllDBs: true } }],
      [false, "admin", { updateUser: "u", pwd: "q" }],
      [false, "admin", { _mergeAuthzCollections: 1, tempUsersCollection: "admin.c", db: "app" }],
      [false, "app", { find: "c" }],
    ],
  ],
  [
    ["clusterAdmin"],
    [
      [true, "admin", { serverStatus: 1 }],
      [true, "admin", { listShards: 1 }],
      [true, "config", { find: "chunks" }],
      [false, "app", { find: "c" }],
      [false, "app", aggregate(1, ONE, lookup(CHUNKS, lookup("c")))],
    ],
  ],
];

test.each(CASES)("%j may do what its roles allow", async (roles, cases) => {
  const { trusted, user } = await serve({ auth: true }, { shards: 2 });
  for (const db of ["app", "other"]) await trusted.run(insert("c"), db);
  await trusted.run(view("v", "c"));
  await trusted.run(view("names", "system.users", { $project: { user: 1 } }), "admin");
  const client = await user("u", ...roles);
  for (const [allowed, db, command] of cases) {
    expect([db, command, await attempt(client, db, command)]).toEqual([db, command, allowed ? "ok" : UNAUTHORIZED]);
  }
});

test("a stage that needs no privilege never passes the collection's documents on", async () => {
  const { trusted, user } = await serve();
  await trusted.run({ insert: "c", documents: [{ secret: 1 }] });
  await trusted.run(view("v", "c", { $match: { secret: 1 } }));
  const db = (await user("u")).db("app");
  for (const command of ["c", "v"].flatMap((name) => [aggregate(name, ONE), aggregate(name, { $currentOp: {} })])) {
    const answer = await db.command(command).catch((error) => error.code);
    expect(JSON.stringify(answer)).not.toContain("secret");
  }
});

test("a member's port knows the cluster's users and their roles", async () => {
  const { trusted, user } = await serve({ auth: true }, { shards: 2 });
  await user("u", inApp("read"));
  const [{ host }] = (await trusted.run({ listShards: 1 }, "admin")).shards;
  const member = clientOf(`mongodb://${host.split("/")[1]}/?directConnection=true`, as("u"));
  const outcomes = [await attempt(member, "app", { find: "c" }), await attempt(member, "app", insert("c"))];
  expect(outcomes).toEqual(["ok", UNAUTHORIZED]);
});

test("listings show only what the user has a right to", async () => {
  const { trusted, user } = await serve();
  for (const db of ["app", "other"]) await trusted.run(insert("c"), db);
  await trusted.run(insert("system.js"));
  const names = async (client: MongoClient): Promise<string[]> =>
    (await client.db().admin().listDatabases()).databases.map(({ name }) => name);
  expect(await names(await user("reader", inApp("read")))).toEqual(["app"]);
  expect(await names(await user("nobody"))).toEqual([]);
  expect(await names(await user("any", "readAnyDatabase"))).toEqual(expect.arrayContaining(["app", "other"]));
  const db = (await user("manager", inApp("userAdmin"))).db("app");
  const authorized = db.listCollections({}, { nameOnly: true, authorizedCollections: true });
  expect(await authorized.toArray()).toEqual([{ name: "c", type: "collection" }]);
  expect(await outcome(db.listCollections().toArray())).toBe(UNAUTHORIZED);
});

test("a cursor and its session belong to the user who opened them", async () => {
  const { service, trusted, user } = await serve();
  await trusted.run({ insert: "c", documents: Array.from({ length: 9 }, () => ({})) });
  const [owner, other, root] = [
    await user("a", inApp("read")),
    await user("b", inApp("read")),
    await user("c", "root"),
  ];
  const session = owner.startSession();
  const { cursor } = await owner.db("app").command({ find: "c", batchSize: 1 }, { session, useBigInt64: true });
  const getMore = { getMore: Long.fromBigInt(cursor.id), collection: "c", batchSize: 1 };
  const kill = { killCursors: "c", cursors: [getMore.getMore] };
  const idle = (client: MongoClient, allUsers = false): Promise<Document[]> =>
    client
      .db("admin")
      .aggregate([{ $currentOp: { idleCursors: true, allUsers } }, { $match: { type: "idleCursor" } }])
      .toArray();
  const [{ lsid }] = await idle(owner);
  expect([lsid.id, await idle(other), (await idle(root, true)).length]).toEqual([session.id?.id, [], 1]);

  const refused = [attempt(other, "app", getMore), attempt(root, "app", getMore), attempt(other, "app", kill)];
  refused.push(attempt(other, "admin", { killSessions: [lsid] }), attempt(other, "admin", { endSessions: [lsid] }));
  expect(await Promise.all(refused)).toEqual(Array(5).fill(UNAUTHORIZED));
  for (const command of [{ killSessions: [] }, { killSessions: [session.id] }, { endSessions: [session.id] }]) {
    expect(await attempt(other, "admin", command)).toBe("ok");
  }
  expect(await outcome(owner.db("app").command(getMore, { session }))).toBe("ok");

  await trusted.run({ updateUser: "a", roles: [] }, "admin");
  expect(await outcome(owner.db("app").command(getMore, { session }))).toBe(UNAUTHORIZED);
  expect(service.cluster.cursors.all()).toHaveLength(1);
  await root.db("admin").command({ killSessions: [lsid] });
  expect(service.cluster.cursors.all()).toHaveLength(0);
});

test("an operation is seen and killed by its owner or an administrator, and never shows a password", async () => {
  const { service, user } = await serve();
  const [owner, other, monitor] = [await user("a"), await user("b"), await user("c", "clusterMonitor")];
  await owner.db().command({ ping: 1 });
  const { client } = [...service.connections].find((each) => each.client.user?.name === "a") ?? {};
  const secret = { createUser: "x", pwd: PASSWORD };
  const { operations } = service.cluster.router;
  const running = operations.start({ db: "app", body: doc({ ...secret, explain: secret }) }, client);
  const ended = outcome(operations.track(running, running.waitFor(new Promise(() => {}))));
  const seen = async (asker: MongoClient, $ownOps: boolean): Promise<Document[]> =>
    (await asker.db("admin").command({ currentOp: 1, $ownOps, opid: running.id })).inprog;
  expect(await seen(other, true)).toEqual([]);
  expect(await outcome(seen(other, false))).toBe(UNAUTHORIZED);
  for (const shown of [await seen(owner, true), await seen(monitor, false)]) {
    expect(shown).toMatchObject([{ command: { createUser: "x" }, effectiveUsers: [{ user: "a", db: "admin" }] }]);
    expect(JSON.stringify(shown)).not.toContain(PASSWORD);
  }
  const killOp = { killOp: 1, op: running.id };
  for (const asker of [other, monitor]) expect(await attempt(asker, "admin", killOp)).toBe(UNAUTHORIZED);
  expect([await attempt(owner, "admin", killOp), await ended]).toEqual(["ok", 11601]);
  const refusal = await other
    .db("app")
    .command({ ...secret, roles: [] })
    .catch((error) => error.message);
  expect(refusal).toBe("not authorized on app to execute command createUser: it needs createUser on app");
});
