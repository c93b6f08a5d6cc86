// Enforces privileges on the commands of a client that has an access policy. The embedded door has none.
import { fail } from "../../base/errors.ts";
import { firstName } from "../../base/values.ts";
import { isSameUser, type Need } from "../../cluster/router/client.ts";
import type { Operation } from "../../cluster/router/operation.ts";
import type { ArgumentTypes, Parsed } from "../arguments.ts";
import type { Call, Command } from "../command.ts";
import { needsOf } from "./needs.ts";
import { allows, EVERY_DATABASE, touches } from "./roles.ts";
import type { Account, Users } from "./users.ts";

/** Refuses a client that has not logged in, before anything reads its arguments. */
export function requireLogin(users: Users, operation: Operation, name: string, command: Command): void {
  if (command.privilege.action === "connect") return;
  operation.user = users.refresh(operation.client);
  if (operation.user) return;
  if (name === "createUser" && operation.db === "admin" && users.isUnclaimedFor(operation.client)) return;
  fail("Unauthorized", `Command ${name} requires authentication`);
}

function accountOf({ operation }: Call): Account | undefined {
  return operation.client.policy && (operation.user as Account | undefined);
}

function cursorNeeds({ cluster, value: id }: Call, account: Account): readonly Need[] {
  const opener = cluster.cursors.get(id as bigint)?.operation;
  if (!opener) return [];
  if (!isSameUser(opener.user, account)) fail("Unauthorized", `cursor id ${id} belongs to another user`);
  return opener.needs ?? [];
}

/** Checks privileges, after `requireLogin`. The message leaves out the arguments, which may hold a password. */
export function authorize(command: Command, call: Call, args: Parsed<ArgumentTypes>): void {
  const account = accountOf(call);
  if (!account || command.privilege.action === "connect") return;
  const name = firstName(call.request.body);
  const needs = name === "getMore" ? cursorNeeds(call, account) : needsOf(command, call, account, args);
  for (const need of needs) {
    if (allows(account.grants, need)) continue;
    const place = need.on === EVERY_DATABASE ? "every database" : (need.on ?? "the cluster");
    fail(
      "Unauthorized",
      `not authorized on ${call.db} to execute command ${name}: it needs ${need.action} on ${place}`,
    );
  }
  call.operation.needs = needs;
}

/** Returns a test of which names a listing shows: all to a user with the `need`, and else those that they may use. */
export function visibleTo(call: Call, need: Need | undefined): (name: string) => boolean {
  const account = accountOf(call);
  if (!account || (need && allows(account.grants, need))) return () => true;
  return (name) => touches(account.grants, name);
}
