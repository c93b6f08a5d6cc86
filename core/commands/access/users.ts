// The users, who are the documents of `admin.system.users` in the config store. They serve every port of the cluster.
import { Binary, type Doc, doc, isDoc, isTruthy, type Value } from "../../base/values.ts";
import { type ClientInfo, type RoleName, type User, uidOf } from "../../cluster/router/client.ts";
import type { Router } from "../../cluster/router/router.ts";
import { type Grant, grantsOf } from "./roles.ts";
import { type Mechanism, makeCredential } from "./scram.ts";

export interface Account extends User {
  readonly grants: readonly Grant[];
}

export const AUTH_SCHEMA_VERSION = 5;
const USERS = "admin.system.users";
/** A direct write to the collection reaches open connections within this time. The user commands act at once. */
const CACHE_MS = 1000;

export function userKey(name: string, db: string): string {
  return `${db}.${name}`;
}

export function makeAccount(name: string, db: string, id: string, roles: readonly RoleName[]): Account {
  return { name, db, id, roles, uid: uidOf(name, db), grants: grantsOf(roles) };
}

/** Returns true for the user that the holder of the key file logs in as. */
export function isSystemUser(name: string, db: string): boolean {
  return name === "__system" && db === "local";
}

/** The document may have been written by hand, so whatever is not a role is passed over. */
export function storedRoles(stored: Doc): RoleName[] {
  const roles = stored.get("roles");
  return (Array.isArray(roles) ? roles : []).filter(isDoc).flatMap((entry) => {
    const [role, db] = [entry.get("role"), entry.get("db")];
    return typeof role === "string" && typeof db === "string" ? [{ role, db }] : [];
  });
}

export function storedCredentials(stored: Doc | undefined): Doc {
  const credentials = stored?.get("credentials");
  return isDoc(credentials) ? credentials : new Map();
}

/** Returns true if the value of a `usersInfo` asks for the users of all databases. */
export function asksForAllDatabases(value: Value): boolean {
  return isDoc(value) && isTruthy(value.get("forAllDBs"));
}

export class Users {
  /** This is the server parameter `enableLocalhostAuthBypass`. */
  allowsLocalhostException = true;
  private hasSeenUser = false;
  private readonly accounts = new Map<string, Account>();
  private readonly keyCredentials = new Map<string, Promise<Doc>>();
  private cachedMs = 0;

  constructor(private readonly router: Router) {}

  all(): Doc[] {
    return this.router.topology.configShard.documents(USERS).all();
  }

  get(name: string, db: string): Doc | undefined {
    const stored = this.router.topology.configShard.documents(USERS).get(userKey(name, db));
    return stored?.get("user") === name && stored.get("db") === db ? stored : undefined;
  }

  account(name: string, db: string): Account | undefined {
    const now = this.router.clock.now();
    if (Math.abs(now - this.cachedMs) >= CACHE_MS) this.forget(now);
    return this.accounts.get(userKey(name, db)) ?? this.load(name, db);
  }

  /** Returns the client's user as it is now, and logs out a user who has been dropped. */
  refresh(client: ClientInfo): Account | undefined {
    const { user } = client;
    if (!user || isSystemUser(user.name, user.db)) return user as Account | undefined;
    const current = this.account(user.name, user.db);
    const account = current?.id === user.id ? current : undefined;
    client.user = account;
    return account;
  }

  /** The credential of a key file's key is derived once, so that strangers cannot keep the thread pool busy. */
  keyCredential(mechanism: Mechanism, password: string): Promise<Doc> {
    const name = `${mechanism} ${password}`;
    const credential = this.keyCredentials.get(name) ?? makeCredential(mechanism, password);
    this.keyCredentials.set(name, credential);
    return credential;
  }

  /** Returns true if the client may create the first user. Only a restart allows that again once one existed. */
  isUnclaimedFor({ policy }: ClientInfo): boolean {
    if (!policy?.isLocal || !this.allowsLocalhostException) return false;
    this.hasSeenUser ||= this.all().length > 0;
    return !this.hasSeenUser;
  }

  /** The change takes effect at once. The promise resolves when it would survive a power loss. */
  change(written: readonly Doc[], removed: readonly Doc[] = []): Promise<void> {
    const { configShard } = this.router.topology;
    this.hasSeenUser ||= written.length + removed.length > 0;
    this.forget();
    return this.router.config.commit(() => {
      for (const user of removed) configShard.documents(USERS).delete(user.get("_id") as Value);
      for (const user of written) configShard.documents(USERS).put(user);
      // mongodump and mongorestore look for this.
      const schema = doc({ _id: "authSchema", currentVersion: AUTH_SCHEMA_VERSION });
      if (written.length > 0) configShard.documents("admin.system.version").put(schema);
    });
  }

  forget(now = this.router.clock.now()): void {
    this.accounts.clear();
    this.cachedMs = now;
  }

  private load(name: string, db: string): Account | undefined {
    const stored = this.get(name, db);
    if (!stored) return undefined;
    const userId = stored.get("userId");
    const key = userKey(name, db);
    const id = `${key} ${userId instanceof Binary ? userId.toString("hex") : ""}`;
    const account = makeAccount(name, db, id, storedRoles(stored));
    this.hasSeenUser = true;
    this.accounts.set(key, account);
    return account;
  }
}
