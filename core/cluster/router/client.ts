// Who an operation runs for, and the connection that it came by. What they may do is decided in commands/access.
import { createHash } from "node:crypto";
import { Binary, type Doc, isDoc, type Value } from "../../base/values.ts";
import type { Addresses, MemberName } from "../config/topology.ts";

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

/** A client with a policy must log in, and may do only what its roles allow. */
export interface AccessPolicy {
  /** A local client came by loopback or a Unix socket. */
  readonly isLocal: boolean;
  /** The key file's key, which is the password of `__system`. */
  readonly key?: string;
}

/** A command needs an action `on` a collection, a database or `EVERY_DATABASE`, or else on the cluster. */
export interface Need {
  readonly action: string;
  readonly on?: string;
}

export interface Port {
  readonly addresses: Addresses;
  /** A host that `hello` lists beside the cluster's port stands for the member with this id. */
  readonly standsFor?: number;
}

/** The connection that an operation came by. */
export interface ClientInfo {
  readonly connectionId: number;
  /** The embedded door has no remote address. */
  readonly address: string | undefined;
  /** The embedded door has no port. */
  readonly port?: Port;
  /** The member that serves all its requests, if one does. */
  readonly member: MemberName | undefined;
  /** The driver described itself by this in its handshake. */
  metadata: Doc | undefined;
  /** A client without a policy is trusted. */
  readonly policy?: AccessPolicy;
  user?: User;
  /** Takes the next step of a login that is under way. */
  continueLogin?: (payload: Value | undefined) => Doc;
}

/** Returns the member whose own port the client came by. Its operations bypass routing. */
export function directMember({ member, port }: ClientInfo): MemberName | undefined {
  return port?.standsFor === undefined ? member : undefined;
}

const SECRET_FIELDS = new Set(["pwd", "payload", "speculativeAuthenticate"]);

export function isSameUser(left: User | undefined, right: User | undefined): boolean {
  return left?.id === right?.id;
}

export function uidOf(name: string, db: string): Binary {
  return new Binary(createHash("sha256").update(`${name}@${db}`).digest());
}

/** Returns the id under which the server knows a user's session. Two users who send one id are in two sessions. */
export function privateSessionId(uid: Binary | undefined, id: Binary): Binary {
  if (!uid) return id;
  const digest = createHash("sha256").update(uid.value()).update(id.value()).digest();
  return new Binary(digest.subarray(0, 16), Binary.SUBTYPE_UUID);
}

/** Returns the command with its passwords and login payloads masked, so that it may be shown or logged. */
export function withoutSecrets(command: Doc): Doc {
  return new Map(
    Array.from(command, ([name, value]) => {
      if (SECRET_FIELDS.has(name)) return [name, "xxx"];
      return [name, name === "explain" && isDoc(value) ? withoutSecrets(value) : value];
    }),
  );
}
