// mongodb-memory-server's `auth` option: a root user and any others, made before the port opens.
import { fail } from "../../base/errors.ts";
import { doc, type Literal } from "../../base/values.ts";
import type { Service } from "../service.ts";
import { refuseOtherOptions } from "./options.ts";

/** The fields of `createUser`, and the database to run it in. */
export interface ExtraUser {
  createUser: string;
  pwd: string;
  roles: (string | { role: string; db: string })[];
  database?: string;
  [field: string]: Literal;
}

export interface AuthOptions {
  enable?: boolean;
  customRootName?: string;
  customRootPwd?: string;
  extraUsers?: ExtraUser[];
  /** Adds the users even to a directory that has some. */
  force?: boolean;
  /** Members in one process need no key between them. */
  keyfileContent?: string;
}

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
  const users = service.users;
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
