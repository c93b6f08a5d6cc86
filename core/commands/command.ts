// What an entry of the command table is, and what its handler is given.

import type { MaybePromise } from "../base/pace.ts";
import type { Reply, Request } from "../base/request.ts";
import { type Doc, doc, type Literal, type ObjectId, type Value } from "../base/values.ts";
import type { Cluster, ClusterOptions } from "../cluster/cluster.ts";
import type { MemberName } from "../cluster/config/topology.ts";
import type { Operation } from "../cluster/router/operation.ts";
import type { Router } from "../cluster/router/router.ts";
import type { ScriptSettings } from "../query/javascript/session.ts";
import type { ParameterRule } from "../query/prepared/parameters.ts";
import type { Verbosity } from "../shard/messages.ts";
import type { Users } from "./access/users.ts";
import type { ArgumentParser, ArgumentTypes, Parsed } from "./arguments.ts";
import type { CommandRequest, Template } from "./request.ts";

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

export interface ServiceOptions extends ClusterOptions {
  readonly setParameter?: Doc | { readonly [name: string]: Literal };
  /** What `getCmdLineOpts` reports. */
  readonly commandLine?: { readonly argv: readonly string[]; readonly parsed: Literal };
  /** The set's name where the cluster presents itself as a replica set. The default is its shard's name. */
  readonly replicaSetName?: string;
}

/** A connection, as a command may use or inspect it. */
export interface CommandRunner {
  /** The counts of its socket, if it has one. */
  readonly traffic?: { readonly bytesRead: number; readonly bytesWritten: number };
  run(request: Request): MaybePromise<Reply>;
  close(): void;
}

/** What commands know of the server in front of the cluster. `Service` in core/doors implements it. */
export interface ServiceContext {
  readonly cluster: Cluster;
  readonly options: ServiceOptions;
  readonly commands: CommandTable;
  readonly prepared: StatementCache;
  readonly users: Users;
  readonly scriptSettings: ScriptSettings;
  readonly processId: ObjectId;
  readonly startedMs: number;
  readonly connections: ReadonlySet<CommandRunner>;
  readonly connectionsCreated: number;
  connect(options: { readonly member?: MemberName }): CommandRunner;
  /** Closes the doors, and starts to close the cluster, which waits for the command that asked. */
  beginShutdown(): Promise<void>;
}

/** A server parameter that is kept for the whole cluster, and not by each member. */
export interface ServerParameter {
  get(service: ServiceContext): Value;
  /** Absent if the parameter cannot be changed. */
  set?(service: ServiceContext, value: Value): void;
}

/** A command as its handler sees it. */
export interface Call {
  readonly service: ServiceContext;
  readonly cluster: Cluster;
  readonly router: Router;
  readonly operation: Operation;
  readonly request: CommandRequest;
  readonly db: string;
  /** The collection that the privilege's resource names, or else the database. */
  readonly ns: string;
  /** The value of the command's first field. */
  readonly value: Value;
  /** The token of the session that runs the command's JavaScript, if it has any. */
  scripts?: Doc;
  /** The system's variables and those of the command's `let`, once that has been evaluated. */
  variables?: Doc;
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
  /** A command that can be prepared says here where its constants are. */
  readonly parameters?: ParameterRule;
  /** Parses a template's arguments, and returns the handler for all requests of its shape. */
  prepare?(args: Parsed<Types>, id: number): (call: Call) => MaybePromise<Reply>;
  /** A command that writes only with some arguments says here whether these are such. */
  writesIf?(args: Parsed<Types>): boolean;
  run(call: Call, args: Parsed<Types>): MaybePromise<Reply>;
  explain?(call: Call, args: Parsed<Types>, verbosity: Verbosity): MaybePromise<Doc>;
}

export interface CommandEntry {
  readonly command: Command;
  readonly parser: ArgumentParser<ArgumentTypes>;
  /** Returns the command as it runs for the requests of one template. */
  prepare(text: Doc, args: Parsed<ArgumentTypes>, id: number): Command;
}

export type CommandTable = ReadonlyMap<string, CommandEntry>;

export interface PreparedCommand extends Template, Pick<Call, "ns" | "value"> {
  readonly command: Command;
  readonly args: Parsed<ArgumentTypes>;
}

/** Parses one kind of statement of a write batch. Its text is a record of values. */
export interface StatementParser<Text, Statement> {
  readonly name: string;
  readonly parameters: ParameterRule;
  parse(text: Text, id?: number): Statement;
}

export interface StatementCache {
  /** Returns the statement, which is parsed once for each shape and collection, and its parameters. */
  parse<Text extends object, Statement>(
    parser: StatementParser<Text, Statement>,
    ns: string,
    text: Text,
  ): [Statement, readonly Value[]];
}

export type Commands = { readonly [name: string]: Command };

/** Ties the handler's types to the arguments. */
export function command<Types extends ArgumentTypes>(definition: Command<Types>): Command {
  return definition;
}

/** A command that is parsed before it runs, so that one parse can serve all requests of a shape. */
interface StatementCommand<Types extends ArgumentTypes, Statement>
  extends Omit<Command<Types>, "prepare" | "run" | "explain"> {
  readonly parameters: ParameterRule;
  /** It may depend on nothing else. With an `id`, the arguments hold parameters and the result is kept. */
  parse(args: Parsed<Types>, id: number | undefined): Statement;
  run(call: Call, statement: Statement): MaybePromise<Reply>;
  explain?(call: Call, statement: Statement, verbosity: Verbosity): MaybePromise<Doc>;
}

export function statementCommand<Types extends ArgumentTypes, Statement>(
  definition: StatementCommand<Types, Statement>,
): Command {
  const { parse, run, explain } = definition;
  return command<Types>({
    ...definition,
    run: (call, args) => run(call, parse(args, undefined)),
    explain: explain && ((call, args, verbosity) => explain(call, parse(args, undefined), verbosity)),
    prepare(args, id) {
      const statement = parse(args, id);
      return (call) => run(call, statement);
    },
  });
}

export function reply(fields?: { readonly [name: string]: Literal }): Reply {
  return { body: doc(fields) };
}
