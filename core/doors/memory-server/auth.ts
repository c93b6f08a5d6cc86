// mongodb-memory-server's `auth` option: a root user and any others, made before the port opens.
import { fail } from "../../base/errors.ts";
import { doc } from "../../base/values.ts";
import type { Service } from "../service.ts";
import { type AuthOptions, type ExtraUser, refuseOtherOptions } from "./server-options.ts";

export type AuthSettings = Required<Omit<AuthOptions, "keyfileContent">>;

export function readAuthOptions(options: AuthOptions | undefined): AuthSettings | undefined {
  if (!options) return undefined;
  if (typeof options !== "object") fail("BadValue", "The memory server's auth takes an object: { enable: true }");
  refuseOtherOptions(options, ["enable", "customRootName", "customRootPwd", "extraUsers", "force", "keyfileContent"]);
  const { customRootName = "mongodb-memory-server-root", customRootPwd = "rootuser", extraUsers = [] } = options;
  if (!options.enable) return undefined;
  return { enable: true, customRootName, customRootPwd, extraUsers, force: options.force ?? false };
}

export async function createUsers(service: Service, settings: AuthSettings): Promise<void> {
  const { users } = service;
  if (users.all().length > 0 && !settings.force) return;
  const root: ExtraUser = { createUser: settings.customRootName, pwd: settings.customRootPwd, roles: ["root"] };
  const connection = service.connect();
  try {
    for (const { createUser, database: db = "admin", ...fields } of [root, ...settings.extraUsers]) {
      if (!users.get(createUser, db)) await connection.run({ db, body: doc({ createUser, ...fields }) });
    }
  } finally {
    connection.close();
  }
}
