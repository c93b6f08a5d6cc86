// The commands that describe users and roles.
import { fail, unsupported } from "../../base/errors.ts";
import { type Doc, doc, isNumeric, isTruthy } from "../../base/values.ts";
import { flag, object, type Parsed } from "../arguments.ts";
import { matching } from "../collections.ts";
import { type Call, type Commands, command, reply } from "../command.ts";
import { builtInRoles, describeGrants, describeRoles, grantsOf, isRole, parseNames, parseRoles } from "./roles.ts";
import { asksForAllDatabases, storedCredentials, storedRoles } from "./users.ts";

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

export const userReportCommands: Commands = {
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
};
