// The commands that change users, and that describe users and roles.
import { UUID } from "bson";
import { fail, unsupported } from "../../base/errors.ts";
import type { Reply } from "../../base/request.ts";
import { type Doc, doc, isNumeric, isTruthy, type Value } from "../../base/values.ts";
import { checkNamespace, databaseOf } from "../../cluster/config/namespace.ts";
import type { RoleName } from "../../cluster/router/client.ts";
import { adminCommand } from "../admin.ts";
import { type Argument, array, arrayOf, flag, object, type Parsed, required, text } from "../arguments.ts";
import { matching } from "../collections.ts";
import { type Call, type Command, type Commands, command, reply } from "../command.ts";
import {
  builtInRoles,
  describeGrants,
  describeRoles,
  grantsOf,
  includesRole,
  isRole,
  parseNames,
  parseRoles,
} from "./roles.ts";
import { digestPassword, isMechanism, MECHANISMS, type Mechanism, makeCredential, normalizePassword } from "./scram.ts";
import { asksForAllDatabases, storedCredentials, storedRoles, userKey } from "./users.ts";

const noRestrictions: Argument<undefined> = {
  parse: (value, owner, name) => (array.parse(value, owner, name)?.length ? unsupported(name) : undefined),
};

const USER_FIELDS = {
  pwd: text,
  customData: object,
  roles: array,
  mechanisms: arrayOf(text),
  digestPassword: flag,
  authenticationRestrictions: noRestrictions,
};

type UserFields = Parsed<typeof USER_FIELDS>;

function existingRoles(given: Value[], db: string): RoleName[] {
  const roles = parseRoles(given, db);
  const unknown = roles.find((role) => !isRole(role));
  return unknown ? fail("RoleNotFound", `Could not find role: ${unknown.role}@${unknown.db}`) : roles;
}

function distinctRoles(roles: RoleName[]): Doc[] {
  return describeRoles([...new Map(roles.map((role) => [`${role.db}.${role.role}`, role])).values()]);
}

function checkMechanisms(names: string[]): Mechanism[] {
  if (names.length === 0) fail("BadValue", "mechanisms field must not be empty");
  for (const name of names) if (!isMechanism(name)) fail("BadValue", `Unknown auth mechanism '${name}'`);
  return MECHANISMS.filter((mechanism) => names.includes(mechanism));
}

async function makeCredentials(name: string, password: string, fields: UserFields): Promise<Doc> {
  const mechanisms = checkMechanisms(fields.mechanisms ?? [...MECHANISMS]);
  const isDigested = fields.digestPassword === false;
  if (password === "") fail("BadValue", "The password cannot be empty");
  if (isDigested && mechanisms.includes("SCRAM-SHA-256")) {
    fail("BadValue", "Use of SCRAM-SHA-256 requires undigested passwords");
  }
  const credentials: Doc = new Map();
  for (const mechanism of mechanisms) {
    const digest = (): string => (isDigested ? password : digestPassword(name, password));
    const prepared = mechanism === "SCRAM-SHA-1" ? digest() : normalizePassword(password);
    credentials.set(mechanism, await makeCredential(mechanism, prepared));
  }
  return credentials;
}

function keptCredentials(stored: Doc, names: string[]): Doc {
  const former = storedCredentials(stored);
  const refuse = (): never => fail("BadValue", "mechanisms field must be a subset of previously set mechanisms");
  return new Map(checkMechanisms(names).map((mechanism) => [mechanism, former.get(mechanism) ?? refuse()]));
}

function existingUser({ service, db }: Call, name: string): Doc {
  return service.users.get(name, db) ?? fail("UserNotFound", `User '${name}@${db}' not found`);
}

async function commit({ service, operation }: Call, written: Doc[], removed: Doc[] = []): Promise<Reply> {
  operation.checkInterrupt();
  await service.users.change(written, removed);
  return reply();
}

async function createUser(call: Call, name: string, fields: UserFields & { roles: Value[] }): Promise<Reply> {
  const { service, operation, db } = call;
  if (db === "$external") unsupported("users of the $external database");
  if (db === "local") fail("BadValue", "Cannot create users in the local database");
  if (name === "" || name.includes("\0")) fail("BadValue", "A user's name cannot be empty or hold a null byte");
  const password = fields.pwd ?? fail("BadValue", "Must provide a 'pwd' field for the user");
  const roles = distinctRoles(existingRoles(fields.roles, db));
  const credentials = await makeCredentials(name, password, fields);
  // These come after the wait, during which another client may have made a user.
  const users = service.users;
  if (operation.client.policy && !operation.user && !users.isUnclaimedFor(operation.client)) {
    fail("Unauthorized", "Command createUser requires authentication");
  }
  if (users.get(name, db)) fail(51003, `User "${name}@${db}" already exists`);
  const { customData } = fields;
  const user = doc({ _id: userKey(name, db), userId: new UUID(), user: name, db, credentials, customData, roles });
  return commit(call, [user]);
}

async function updateUser(call: Call, name: string, fields: UserFields): Promise<Reply> {
  const { pwd, mechanisms, customData } = fields;
  if (pwd === undefined && !mechanisms && !customData && !fields.roles) {
    fail("BadValue", "Must specify at least one field to update in updateUser");
  }
  const roles = fields.roles && distinctRoles(existingRoles(fields.roles, call.db));
  const made = pwd === undefined ? undefined : await makeCredentials(name, pwd, fields);
  const stored = existingUser(call, name);
  const credentials = made ?? (mechanisms && keptCredentials(stored, mechanisms));
  return commit(call, [new Map([...stored, ...doc({ credentials, customData, roles })])]);
}

function roleChange(
  name: string,
  action: string,
  change: (held: RoleName[], given: RoleName[]) => RoleName[],
): Command {
  return command({
    arguments: { roles: required(array) },
    privilege: { action, resource: "database" },
    writes: true,
    run(call, { roles }) {
      if (roles.length === 0) fail("BadValue", `${name} command requires a non-empty "roles" array`);
      const stored = existingUser(call, required(text).parse(call.value, name, name));
      const changed = change(storedRoles(stored), existingRoles(roles, call.db));
      return commit(call, [new Map(stored).set("roles", distinctRoles(changed))]);
    },
  });
}

function stagedDocuments({ router }: Call, ns: string, db: string): Doc[] {
  if (ns === "") return [];
  checkNamespace(ns);
  if (databaseOf(ns) !== "admin") fail("InvalidNamespace", `${ns} must be in the admin database`);
  const staged = router.topology.configShard.documents(ns).all();
  return staged.filter((entry) => db === "" || entry.get("db") === db);
}

const USERS_INFO = {
  showCredentials: flag,
  showCustomData: flag,
  showPrivileges: flag,
  showAuthenticationRestrictions: flag,
  filter: object,
};

function chosenUsers({ service, db, value }: Call, wantsDetails: boolean): Doc[] {
  const users = service.users;
  if (!isNumeric(value) && !asksForAllDatabases(value)) {
    const named = new Map(parseNames(value, "user", db).map((user) => [`${user.db}.${user.name}`, user]));
    return [...named.values()].flatMap((user) => users.get(user.name, user.db) ?? []);
  }
  if (wantsDetails) fail("IllegalOperation", "Privilege or restriction details require exact-match usersInfo queries");
  return users.all().filter((user) => !isNumeric(value) || user.get("db") === db);
}

function describeUser(stored: Doc, options: Parsed<typeof USERS_INFO>): Doc {
  const described = new Map(stored).set("mechanisms", [...storedCredentials(stored).keys()]);
  if (!options.showCredentials) described.delete("credentials");
  if (options.showCustomData === false) described.delete("customData");
  if (!options.showPrivileges && !options.showAuthenticationRestrictions) return described;
  const roles = storedRoles(stored);
  const details = doc({
    authenticationRestrictions: stored.get("authenticationRestrictions") ?? [],
    inheritedRoles: describeRoles(roles),
    inheritedPrivileges: describeGrants(grantsOf(roles)),
    inheritedAuthenticationRestrictions: [],
  });
  return new Map([...described, ...details]);
}

const customRoles = command({
  arguments: {},
  openEnded: true,
  privilege: { action: "createRole", resource: "database" },
  writes: true,
  run: () => unsupported("custom roles: grant the built-in ones"),
});

export const userCommands: Commands = {
  createUser: command({
    arguments: { ...USER_FIELDS, createUser: required(text), roles: required(array) },
    privilege: { action: "createUser", resource: "database" },
    writes: true,
    run: (call, args) => createUser(call, args.createUser, args),
  }),

  updateUser: command({
    arguments: { ...USER_FIELDS, updateUser: required(text) },
    privilege: { action: "changePassword", resource: "database" },
    writes: true,
    run: (call, args) => updateUser(call, args.updateUser, args),
  }),

  dropUser: command({
    arguments: { dropUser: required(text) },
    privilege: { action: "dropUser", resource: "database" },
    writes: true,
    run: (call, { dropUser: name }) => commit(call, [], [existingUser(call, name)]),
  }),

  dropAllUsersFromDatabase: command({
    arguments: {},
    privilege: { action: "dropUser", resource: "database" },
    writes: true,
    async run(call) {
      const everyone = call.service.users.all();
      const dropped = everyone.filter((user) => user.get("db") === call.db);
      await commit(call, [], dropped);
      return reply({ n: dropped.length });
    },
  }),

  grantRolesToUser: roleChange("grantRolesToUser", "grantRole", (held, given) => [...held, ...given]),
  revokeRolesFromUser: roleChange("revokeRolesFromUser", "revokeRole", (held, given) =>
    held.filter((role) => !includesRole(given, role)),
  ),

  invalidateUserCache: adminCommand("invalidateUserCache", {}, ({ service }) => {
    service.users.forget();
    return reply();
  }),

  // How mongorestore brings users back. An empty `db` is every database.
  _mergeAuthzCollections: command({
    arguments: { tempUsersCollection: text, tempRolesCollection: text, db: required(text), drop: flag },
    privilege: { action: "createUser", resource: "database" },
    adminOnly: true,
    writes: true,
    run(call, { tempUsersCollection = "", tempRolesCollection = "", db, drop }) {
      if (stagedDocuments(call, tempRolesCollection, db).length > 0) unsupported("custom roles");
      const staged = stagedDocuments(call, tempUsersCollection, db);
      const present = stagedDocuments(call, tempUsersCollection && "admin.system.users", db);
      const taken = new Set(present.map((user) => user.get("_id")));
      const added = staged.filter((user) => !taken.has(user.get("_id")));
      return drop ? commit(call, staged, present) : commit(call, added);
    },
  }),

  usersInfo: command({
    arguments: USERS_INFO,
    privilege: { action: "viewUser", resource: "database" },
    run(call, options) {
      const wantsDetails = Boolean(options.showPrivileges || options.showAuthenticationRestrictions);
      // The filter sees only what is shown, so that it cannot be used to search the credentials.
      const described = chosenUsers(call, wantsDetails).map((user) => describeUser(user, options));
      return reply({ users: matching(call, described, options.filter) });
    },
  }),

  rolesInfo: command({
    arguments: {
      showBuiltinRoles: flag,
      showAuthenticationRestrictions: flag,
      showPrivileges: {
        parse: (value) => (typeof value === "string" ? unsupported(`showPrivileges: '${value}'`) : isTruthy(value)),
      },
    },
    privilege: { action: "viewRole", resource: "database" },
    run({ db, value }, { showBuiltinRoles, showPrivileges, showAuthenticationRestrictions }) {
      const all = showBuiltinRoles ? builtInRoles(db) : [];
      const roles = (isNumeric(value) ? all : parseRoles(value, db).filter(isRole)).map((role) => {
        const privileges = showPrivileges ? describeGrants(grantsOf([role])) : undefined;
        const restrictions = showAuthenticationRestrictions ? [] : undefined;
        return doc({
          ...role,
          isBuiltin: true,
          roles: [],
          inheritedRoles: [],
          privileges,
          inheritedPrivileges: privileges,
          authenticationRestrictions: restrictions,
          inheritedAuthenticationRestrictions: restrictions,
        });
      });
      return reply({ roles });
    },
  }),

  createRole: customRoles,
  updateRole: customRoles,
  dropRole: customRoles,
  dropAllRolesFromDatabase: customRoles,
  grantPrivilegesToRole: customRoles,
  revokePrivilegesFromRole: customRoles,
  grantRolesToRole: customRoles,
  revokeRolesFromRole: customRoles,
};
