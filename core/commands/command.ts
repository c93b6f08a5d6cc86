// What an entry of the command table is.
import type { MaybePromise } from "../base/pace.ts";
import type { Reply, Request } from "../base/request.ts";
import { type Doc, doc, type Literal, type Value } from "../base/values.ts";
import type { Operation } from "../cluster/router/operation.ts";
import type { Router } from "../cluster/router/router.ts";
import type { Verbosity } from "../shard/messages.ts";
import type { ArgumentTypes, Parsed } from "./arguments.ts";
import type { Service } from "./service.ts";

/**
 * What a command acts on. For "collection" the command's own value names one in its database, and for "namespace" it
 * is a full name. "collectionOrDatabase" also takes the number 1, for the database, and "namespaceOrDatabase" a
 * database's name.
 */
export type Resource =
  "collection" | "collectionOrDatabase" | "namespace" | "namespaceOrDatabase" | "database" | "cluster";

export interface Privilege {
  /** One of MongoDB's privilege actions. "connect" is open to strangers, and "login" to every user. */
  readonly action: string;
  readonly resource: Resource;
}

/** A command as its handler sees it. */
export interface Call {
  readonly service: Service;
  readonly router: Router;
  readonly operation: Operation;
  readonly request: Request;
  readonly db: string;
  /** The collection that the privilege's resource names, or else the database. */
  readonly ns: string;
  /** The value of the command's first field. */
  readonly value: Value;
}

export interface Command<Types extends ArgumentTypes = ArgumentTypes> {
  /** Its fields, other than the first and those that every command takes. */
  readonly arguments: Types;
  /** Whether other fields are let through, for the handler to read or to ignore as MongoDB does. */
  readonly openEnded?: boolean;
  readonly privilege: Privilege;
  /** "router" is not on a member's own port, and "member" is not through mongos. The default is anywhere. */
  readonly runsOn?: "router" | "member";
  readonly adminOnly?: boolean;
  /** Whether it takes a write concern, which is then awaited on each shard that the operation involved. */
  readonly writes?: boolean;
  /** For a command that writes only with some arguments. */
  writesIf?(args: Parsed<Types>, db: string): boolean;
  run(call: Call, args: Parsed<Types>): MaybePromise<Reply>;
  explain?(call: Call, args: Parsed<Types>, verbosity: Verbosity): MaybePromise<Doc>;
}

export type Commands = { readonly [name: string]: Command };

/** Ties the handler's types to the arguments. */
export function command<Types extends ArgumentTypes>(definition: Command<Types>): Command {
  return definition;
}

export function reply(fields?: { readonly [name: string]: Literal }): Reply {
  return { body: doc(fields) };
}
