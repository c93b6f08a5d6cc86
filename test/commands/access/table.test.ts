// Walks the command table, so that no command can be added without being guarded.
import { expect, test } from "vitest";
import { doc, type Literal } from "../../../core/base/values.ts";
import { authorize } from "../../../core/commands/access/guard.ts";
import { allows, builtInRoles, grantsOf } from "../../../core/commands/access/roles.ts";
import { makeAccount } from "../../../core/commands/access/users.ts";
import type { Command } from "../../../core/commands/command.ts";
import { commandTable } from "../../../core/commands/command-table.ts";
import type { Service } from "../../../core/doors/service.ts";
import { attempt, clientOf, serve, UNAUTHORIZED } from "./support.ts";

const words = (text: string): string[] => text.trim().split(/\s+/);

const FOR_STRANGERS = words(`authenticate buildInfo buildinfo connectionStatus hello isMaster isdbgrid ismaster
  listCommands ping saslContinue saslStart whatsmyuri`);
/** These act only on what is the user's own, or are checked by what they contain. */
const FOR_EVERY_USER = words(`abortTransaction commitTransaction endSessions explain getMore killCursors killSessions
  listDatabases logout refreshSessions startSession`);
const FOR_READERS = words(`aggregate collStats collstats count dataSize datasize dbHash dbStats dbstats distinct filemd5
  find listCollections listIndexes`);
const FOR_ROOT_ALONE = words("applyOps");

/** For the commands whose arguments decide what they need. */
const ARGUMENTS: Record<string, Record<string, Literal>> = {
  bulkwrite: { ops: [{ insert: 0 }], nsInfo: [{ ns: "app.c" }] },
  endsessions: { endSessions: [] },
  killsessions: { killSessions: [] },
  mapreduce: { out: "other" },
  updateuser: { pwd: "p" },
  grantrolestouser: { roles: ["read"] },
  revokerolesfromuser: { roles: ["read"] },
  renamecollection: { to: "app.d" },
};

const entries = Array.from(commandTable(), ([name, { command }]): [string, Command] => [name, command]);

/** Asks the guard alone, so that no command needs valid arguments, and none runs. */
function isAllowed(service: Service, roles: { role: string; db: string }[], name: string, command: Command): boolean {
  const { cluster } = service;
  const { router } = cluster;
  const { resource } = command.privilege;
  const db = command.adminOnly ? "admin" : "app";
  const body = doc({ [name]: resource === "namespace" ? "app.c" : "c", ...ARGUMENTS[name.toLowerCase()] });
  const { client } = service.connect({ client: "test", policy: { isLocal: true } });
  client.user = makeAccount("u", "admin", "u", roles);
  const ns = resource === "database" || resource === "cluster" ? db : "app.c";
  const operation = router.operations.start({ db, body }, client);
  try {
    authorize(
      command,
      {
        service,
        cluster,
        router,
        operation,
        request: { db, body },
        db,
        ns,
        value: body.get(name) ?? null,
      },
      { pipeline: [] },
    );
    return true;
  } catch (error) {
    expect(error).toMatchObject({ code: UNAUTHORIZED });
    return false;
  }
}

async function allowedTo(...roles: { role: string; db: string }[]): Promise<string[]> {
  const { service } = await serve({});
  return entries.filter(([name, command]) => isAllowed(service, roles, name, command)).map(([name]) => name);
}

function without(names: string[], ...lists: string[][]): string[] {
  return names.filter((name) => !lists.flat().includes(name));
}

test("a stranger is refused all but the handshake, on the router's port and on a member's", async () => {
  const { uri, user, trusted } = await serve({ auth: true }, { shards: 2 });
  await user("root", "root");
  const { shards } = await trusted.run({ listShards: 1 }, "admin");
  for (const address of [uri, `mongodb://${shards[1].host.split("/")[1]}/?directConnection=true`]) {
    const stranger = clientOf(address).db("admin");
    const passed: string[] = [];
    for (const [name] of entries) {
      const error = await stranger.command({ [name]: 1 }).catch((thrown) => thrown);
      if (error.message !== `Command ${name} requires authentication`) passed.push(name);
    }
    expect(passed.sort()).toEqual(FOR_STRANGERS);
    expect(await attempt(clientOf(address), "app", { explain: { find: "c" } })).toBe(UNAUTHORIZED);
  }
});

test("a user without roles may run only what concerns themselves", async () => {
  expect(without(await allowedTo(), FOR_STRANGERS, FOR_EVERY_USER)).toEqual([]);
});

test("a reader may run nothing that writes", async () => {
  const allowed = await allowedTo({ role: "readAnyDatabase", db: "admin" }, { role: "read", db: "admin" });
  expect(allowed).toEqual(expect.arrayContaining(["find", "count", "distinct", "aggregate", "listIndexes"]));
  expect(without(allowed, FOR_STRANGERS, FOR_EVERY_USER, FOR_READERS)).toEqual([]);
  const writers = entries.filter(([, { writes }]) => writes).map(([name]) => name);
  expect(without(allowed, FOR_EVERY_USER).filter((name) => writers.includes(name))).toEqual([]);
});

test("the owner of another database may run nothing in this one", async () => {
  expect(without(await allowedTo({ role: "dbOwner", db: "other" }), FOR_STRANGERS, FOR_EVERY_USER)).toEqual([]);
});

test("root may run everything, and each command but a few has a lesser role", async () => {
  const names = entries.map(([name]) => name);
  expect(await allowedTo({ role: "root", db: "admin" })).toEqual(names);
  const lesser = [...builtInRoles("admin"), ...builtInRoles("app")].filter(({ role }) => role !== "root");
  expect(without(names, await allowedTo(...lesser), FOR_ROOT_ALONE)).toEqual([]);
  expect(allows(grantsOf(lesser), { action: "unheardOf", on: "app.c" })).toBe(false);
});
