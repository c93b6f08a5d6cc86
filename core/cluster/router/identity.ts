// Who an operation runs for. What they may do is decided in commands/access.
import { createHash } from "node:crypto";
import { Binary, type Doc, isDoc } from "../../base/values.ts";

export interface RoleName {
  readonly role: string;
  readonly db: string;
}

export interface User {
  readonly name: string;
  readonly db: string;
  /** Tells the user from an earlier one of the same name. */
  readonly id: string;
  /** The `uid` of the user's sessions. */
  readonly uid: Binary;
  readonly roles: readonly RoleName[];
}

/** A client that has one must log in, and may do only what its roles allow. */
export interface AccessPolicy {
  /** Whether it came by loopback or a Unix socket. */
  readonly isLocal: boolean;
  /** The key file's key, which is the password of `__system`. */
  readonly key?: string;
}

const SECRET_FIELDS = new Set(["pwd", "payload", "speculativeAuthenticate"]);

export function isSameUser(left: User | undefined, right: User | undefined): boolean {
  return left?.id === right?.id;
}

export function uidOf(name: string, db: string): Binary {
  return new Binary(createHash("sha256").update(`${name}@${db}`).digest());
}

/** The id under which the server knows a user's session. Two users who send one id are in two sessions. */
export function privateSessionId(uid: Binary | undefined, id: Binary): Binary {
  if (!uid) return id;
  const digest = createHash("sha256").update(uid.value()).update(id.value()).digest();
  return new Binary(digest.subarray(0, 16), Binary.SUBTYPE_UUID);
}

/** A command as it may be shown or logged. */
export function withoutSecrets(command: Doc): Doc {
  return new Map(
    Array.from(command, ([name, value]) => {
      if (SECRET_FIELDS.has(name)) return [name, "xxx"];
      return [name, name === "explain" && isDoc(value) ? withoutSecrets(value) : value];
    }),
  );
}
