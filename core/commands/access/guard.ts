// Enforces privileges on the commands of a client that has an access policy. The embedded door has none.
import { fail } from "../../base/errors.ts";
import { firstName } from "../../base/values.ts";
import { isSameUser } from "../../cluster/router/identity.ts";
import type { Operation } from "../../cluster/router/operation.ts";
import type { Router } from "../../cluster/router/router.ts";
import type { Call, Command } from "../command.ts";
import { needsOf } from "./needs.ts";
import { allows, EVERY_DATABASE, type Need, touches } from "./privileges.ts";
import { type Account, usersOf } from "./users.ts";

/** What each operation was allowed on the strength of. Its cursor needs the same for every further batch. */
const granted = new WeakMap<Operation, Need[]>();

/** Turns strangers away, before anything reads their arguments. */
export function requireLogin(router: Router, operation: Operation, name: string, command: Command): void {
  if (command.privilege.action === "connect") return;
  const users = usersOf(router);
  operation.user = users.refresh(operation.client);
  if (operation.user) return;
  if (name === "createUser" && operation.db === "admin" && users.isUnclaimedFor(operation.client)) return;
  fail("Unauthorized", `Command ${name} requires authentication`);
}

function accountOf({ operation }: Call): Account | undefined {
  return operation.client.policy && (operation.user as Account | undefined);
}

function cursorNeeds({ router, value: id }: Call, account: Account): Need[] {
  const opener = router.cursors.get(id as bigint)?.operation;
  if (!opener) return [];
  if (!isSameUser(opener.user, account)) fail("Unauthorized", `cursor id ${id} belongs to another user`);
  return granted.get(opener) ?? [];
}

/** It follows `requireLogin`. The message leaves the arguments out, since they may hold a password. */
export function authorize(command: Command, call: Call): void {
  const account = accountOf(call);
  if (!account || command.privilege.action === "connect") return;
  const name = firstName(call.request.body);
  const needs = name === "getMore" ? cursorNeeds(call, account) : needsOf(command, call, account);
  for (const need of needs) {
    if (allows(account.grants, need)) continue;
    const place = need.on === EVERY_DATABASE ? "every database" : (need.on ?? "the cluster");
    fail(
      "Unauthorized",
      `not authorized on ${call.db} to execute command ${name}: it needs ${need.action} on ${place}`,
    );
  }
  granted.set(call.operation, needs);
}

/** Which databases or collections a listing shows: all to a user with the `need`, and else those that they may use. */
export function visibleTo(call: Call, need: Need | undefined): (name: string) => boolean {
  const account = accountOf(call);
  if (!account || (need && allows(account.grants, need))) return () => true;
  return (name) => touches(account.grants, name);
}
