import { chmodSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Binary } from "bson";
import { expect, test } from "vitest";
import { doc } from "../../../core/base/values.ts";
import { parseGreeting } from "../../../core/commands/access/scram.ts";
import { MongoMemoryReplSet, MongoMemoryServer } from "../../../core/doors/memory-server/index.ts";
import { listen } from "../../../core/doors/wire/server.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { body, bodyOf, message, RawClient } from "../../doors/wire/raw-client.ts";
import { AUTHENTICATION_FAILED, as, attempt, clientOf, inApp, PASSWORD, serve, UNAUTHORIZED } from "./support.ts";

const FIND = { find: "c" };
const FIRST_USER = { createUser: "first", pwd: PASSWORD, roles: ["root"] };

test.each(["SCRAM-SHA-1", "SCRAM-SHA-256", undefined] as const)("%s admits the right password only", async (kind) => {
  const { trusted, uri } = await serve();
  // For SCRAM-SHA-1 the driver hashes the name with its commas escaped, so no server could admit it.
  const [name, password] = [kind === "SCRAM-SHA-1" ? "c.é" : "a,b=c.é", "I\u00adX pass"];
  await trusted.run({ createUser: name, pwd: password, roles: ["read"] });
  const login = (user: string, given: string, authSource = "app"): Promise<unknown> =>
    attempt(clientOf(uri, { ...as(user, given), authMechanism: kind, authSource }), "app", FIND);
  expect(await login(name, password)).toBe("ok");
  // Only SCRAM-SHA-256 normalizes.
  expect(await login(name, "IX pass")).toBe(kind === "SCRAM-SHA-1" ? AUTHENTICATION_FAILED : "ok");
  const refusals = [login(name, "wrong"), login("nobody", password), login(name, password, "admin")];
  expect(await Promise.all(refusals)).toEqual(Array(3).fill(AUTHENTICATION_FAILED));
});

test("the handshake names a user's mechanisms and begins the exchange, and a challenge allows one guess", async () => {
  const { port, user } = await serve();
  await user("u", "root");
  const client = await RawClient.connect(port);
  const ask = async (command: object) => bodyOf(await client.ask(message(0, body({ ...command, $db: "admin" }))));
  const start = (text: string) => ({
    saslStart: 1,
    mechanism: "SCRAM-SHA-256",
    payload: new Binary(Buffer.from(text)),
  });
  const unknown = await ask({ hello: 1, saslSupportedMechs: "admin.x", speculativeAuthenticate: start("n,,n=x,r=a") });
  expect([unknown.ok, unknown.saslSupportedMechs, unknown.speculativeAuthenticate]).toEqual([1, undefined, undefined]);
  const known = await ask({ hello: 1, saslSupportedMechs: "admin.u", speculativeAuthenticate: start("n,,n=u,r=a") });
  expect(known.saslSupportedMechs).toEqual(["SCRAM-SHA-256"]);
  const [nonce] = known.speculativeAuthenticate.payload.toString().split(",");
  const guess = { saslContinue: 1, conversationId: 1, payload: btoa(`c=biws,${nonce},p=${btoa("x".repeat(32))}`) };
  expect([(await ask(guess)).code, (await ask(guess)).code]).toEqual([AUTHENTICATION_FAILED, 17]);
  // The empty last step is no way round the proof.
  await ask(start("n,,n=u,r=a"));
  expect((await ask({ ...guess, payload: "" })).code).toBe(AUTHENTICATION_FAILED);
  expect((await ask({ ...start(""), mechanism: "PLAIN" })).code).toBe(334);
  expect((await ask(FIND)).code).toBe(UNAUTHORIZED);
  await expect(ask({ ping: 1, comment: "x".repeat(70_000) })).rejects.toThrow("closed");
});

test.each(["", "n,,", "p=tls-unique,,n=u,r=a", "n,a=other,n=u,r=a", "n,,m=x,n=u,r=a", "n,,n=u,r=", "n,,n=,r=a"])(
  "the greeting %j is refused",
  (text) => expect(() => parseGreeting(text)).toThrow("Authentication failed."),
);

test("the localhost exception makes one user, in admin, and does not come back", async () => {
  const { service, trusted, uri } = await serve();
  const remote = service.connect({ client: "remote", policy: { isLocal: false } });
  await expect(async () => remote.run({ db: "admin", body: doc(FIRST_USER) })).rejects.toThrow("authentication");
  const stranger = clientOf(uri, { maxPoolSize: 4 });
  expect(await attempt(stranger, "app", FIND)).toBe(UNAUTHORIZED);
  expect(await attempt(stranger, "app", { ...FIRST_USER, roles: [] })).toBe(UNAUTHORIZED);
  const racing = ["a", "b", "c"].map((createUser) => attempt(stranger, "admin", { ...FIRST_USER, createUser }));
  expect((await Promise.all(racing)).sort()).toEqual([UNAUTHORIZED, UNAUTHORIZED, "ok"]);
  expect(await trusted.run({ dropAllUsersFromDatabase: 1 }, "admin")).toEqual({ n: 1 });
  expect(await attempt(stranger, "admin", FIRST_USER)).toBe(UNAUTHORIZED);
});

test("the localhost exception can be turned off", async () => {
  const { uri } = await serve({ auth: true }, { setParameter: { enableLocalhostAuthBypass: 0 } });
  expect(await attempt(clientOf(uri), "admin", FIRST_USER)).toBe(UNAUTHORIZED);
});

test("users are kept in the directory, without their passwords", async () => {
  const directory = scratchDirectory();
  const first = await serve({ auth: true }, { directory });
  await first.trusted.run({ ...FIRST_USER, customData: { team: 1 } }, "admin");
  await first.service.close();
  const { uri } = await serve({ auth: true }, { directory });
  expect(await attempt(clientOf(uri), "admin", { ...FIRST_USER, createUser: "second" })).toBe(UNAUTHORIZED);
  const stored = await clientOf(uri, as("first")).db("admin").collection("system.users").find().toArray();
  expect(stored).toMatchObject([
    { _id: "admin.first", customData: { team: 1 }, credentials: { "SCRAM-SHA-256": { iterationCount: 15000 } } },
  ]);
  expect(JSON.stringify(stored)).not.toContain(PASSWORD);
});

test("changes to a user reach a connection that is logged in", async () => {
  const { trusted, uri, user } = await serve();
  const client = await user("u");
  const change = (command: object): Promise<unknown> => trusted.run(command, "admin");
  expect(await attempt(client, "app", FIND)).toBe(UNAUTHORIZED);
  await change({ grantRolesToUser: "u", roles: [inApp("read"), inApp("read"), "backup"] });
  await change({ revokeRolesFromUser: "u", roles: ["backup"] });
  expect((await client.db().command({ connectionStatus: 1 })).authInfo).toEqual({
    authenticatedUsers: [{ user: "u", db: "admin" }],
    authenticatedUserRoles: [inApp("read")],
  });
  const roles = client.db("app").aggregate([{ $documents: [{ roles: "$$USER_ROLES.role" }] }]);
  expect(await roles.toArray()).toEqual([{ roles: ["read"] }]);
  await change({ updateUser: "u", pwd: "new" });
  expect(await attempt(client, "app", FIND)).toBe("ok");
  expect(await attempt(clientOf(uri, as("u")), "app", FIND)).toBe(AUTHENTICATION_FAILED);
  const renewed = clientOf(uri, as("u", "new"));
  expect(await attempt(renewed, "admin", { logout: 1 })).toBe("ok");
  expect(await attempt(renewed, "app", FIND)).toBe(UNAUTHORIZED);
  // A new user of the same name is someone else.
  await change({ dropUser: "u" });
  await user("u", "root");
  expect(await attempt(client, "app", FIND)).toBe(UNAUTHORIZED);
});

test("the user commands refuse what MongoDB refuses, with its codes", async () => {
  const client = clientOf((await serve({})).uri);
  const create = { createUser: "v", pwd: "p", roles: [] };
  const cases: [object, number | string][] = [
    [{ ...create, createUser: "u" }, "ok"],
    [{ ...create, createUser: "u" }, 51003],
    [{ ...create, createUser: "" }, 2],
    [{ createUser: "v", roles: [] }, 2],
    [{ createUser: "v", pwd: "p" }, 40414],
    [{ ...create, roles: ["root"] }, 31],
    [{ ...create, roles: [{ role: "read", db: "" }] }, 31],
    [{ ...create, roles: [1] }, 2],
    [{ ...create, mechanisms: [] }, 2],
    [{ ...create, mechanisms: ["X"] }, 2],
    [{ ...create, digestPassword: false }, 2],
    [{ ...create, pwd: "\u0007" }, 50692],
    [{ ...create, authenticationRestrictions: [{ clientSource: ["10.0.0.0/8"] }] }, 238],
    [{ updateUser: "u" }, 2],
    [{ updateUser: "n", pwd: "a" }, 11],
    [{ updateUser: "u", mechanisms: ["SCRAM-SHA-1"] }, "ok"],
    [{ updateUser: "u", mechanisms: ["SCRAM-SHA-256"] }, 2],
    [{ usersInfo: 1, showPrivileges: true }, 20],
    [{ grantRolesToUser: "u", roles: [] }, 2],
    [{ grantRolesToUser: "n", roles: ["read"] }, 11],
    [{ revokeRolesFromUser: "u", roles: ["none"] }, 31],
    [{ dropUser: "n" }, 11],
    [{ createRole: "r", privileges: [], roles: [] }, 238],
  ];
  for (const [command, code] of cases)
    expect([command, await attempt(client, "app", command)]).toEqual([command, code]);
  const ask = (command: object) => client.db("app").command(command);
  expect((await ask({ usersInfo: 1 })).users).toEqual([
    { _id: "app.u", userId: expect.anything(), user: "u", db: "app", roles: [], mechanisms: ["SCRAM-SHA-1"] },
  ]);
  expect((await ask({ usersInfo: 1, filter: { credentials: { $exists: true } } })).users).toEqual([]);
  expect((await ask({ usersInfo: "u", showCredentials: true })).users[0].credentials).toHaveProperty("SCRAM-SHA-1");
  expect((await ask({ rolesInfo: "read", showPrivileges: true })).roles[0].privileges[0].actions).toContain("find");
});

test("a key file turns auth on, and its holder may do anything", async () => {
  const keyFile = join(scratchDirectory(), "key");
  writeFileSync(keyFile, "abcd\nefgh\n", { mode: 0o600 });
  const { service, uri } = await serve({ keyFile });
  const login = (key: string, authMechanism?: "SCRAM-SHA-1"): Promise<unknown> =>
    attempt(clientOf(uri, { ...as("__system", key), authSource: "local", authMechanism }), "app", FIND);
  expect(await attempt(clientOf(uri), "app", FIND)).toBe(UNAUTHORIZED);
  expect([await login("abcdefgh"), await login("abcdefgh", "SCRAM-SHA-1")]).toEqual(["ok", "ok"]);
  expect(await login("abcdefg")).toBe(AUTHENTICATION_FAILED);
  writeFileSync(keyFile, "short");
  await expect(listen(service, { keyFile })).rejects.toThrow("6 to 1024");
  chmodSync(keyFile, 0o644);
  if (process.platform !== "win32") await expect(listen(service, { keyFile })).rejects.toThrow("too open");
});

test("the memory servers make their users", async () => {
  const extraUsers = [{ createUser: "reader", pwd: PASSWORD, roles: ["read"], database: "app" }];
  await using server = await MongoMemoryServer.create({ auth: { enable: true, extraUsers } });
  await using replSet = await MongoMemoryReplSet.create({ replSet: { auth: { enable: true, customRootName: "me" } } });
  const insert = { insert: "c", documents: [{}] };
  await using root = clientOf(server.getUri(), as("mongodb-memory-server-root", server.auth?.customRootPwd));
  await using reader = clientOf(server.getUri("app"), as("reader"));
  await using setRoot = clientOf(replSet.getUri(), as("me", "rootuser"));
  await using stranger = clientOf(replSet.getUri());
  const outcomes = await Promise.all([root, reader, setRoot, stranger].map((each) => attempt(each, "app", insert)));
  expect(outcomes).toEqual(["ok", UNAUTHORIZED, "ok", UNAUTHORIZED]);
});
