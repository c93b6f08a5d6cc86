// mongodb-memory-server's options, as ours. Those about the binary and its process have nothing to act on here.
import { fail, unsupported } from "../../base/errors.ts";
import type { Literal } from "../../base/values.ts";
import type { ServiceOptions } from "../../commands/command.ts";
import type { ListenOptions } from "../wire/listen-options.ts";
import { parseParameter } from "../wire/option-values.ts";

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

interface SharedOptions {
  ip?: string;
  dbName?: string;
  args?: string[];
  storageEngine?: string;
}

export interface InstanceOptions extends SharedOptions {
  port?: number;
  /** With `false`, a port that is taken is an error. Otherwise a free one is used. */
  portGeneration?: boolean;
  dbPath?: string;
  replSet?: string;
  launchTimeout?: number;
  auth?: boolean;
}

export interface ReplSetOptions extends SharedOptions {
  count?: number;
  name?: string;
  auth?: AuthOptions;
  spawn?: object;
  configSettings?: object;
}

const SHARED_NAMES = ["ip", "dbName", "args", "storageEngine", "auth"];
const INSTANCE_NAMES = [...SHARED_NAMES, "port", "portGeneration", "dbPath", "replSet", "launchTimeout"];
// `configSettings` tunes heartbeats and election timeouts, which members in one process do without.
const REPL_SET_NAMES = [...SHARED_NAMES, "count", "name", "spawn", "configSettings"];
const IDLE_ARGUMENTS = new Set(["--quiet", "--noauth", "--nojournal", "--nounixsocket"]);
const LISTEN_ARGUMENTS = new Set(["--auth", "--allowRemoteWithoutAuth"]);

export function refuseOtherOptions(options: object, known: string[]): void {
  for (const [name, value] of Object.entries(options)) {
    if (value !== undefined && !known.includes(name)) unsupported(`the memory server's option '${name}'`);
  }
}

function parametersOf(args: string[]): Record<string, Literal> {
  const words = args.flatMap((word) => (word.startsWith("--setParameter=") ? word.split(/=(.*)/s, 2) : word));
  const parameters: [string, unknown][] = [];
  for (let at = 0; at < words.length; at++) {
    if (words[at] === "--setParameter") parameters.push(parseParameter(words[++at] ?? ""));
    else if (!IDLE_ARGUMENTS.has(words[at]) && !LISTEN_ARGUMENTS.has(words[at]))
      unsupported(`the mongod argument '${words[at]}'`);
  }
  return Object.fromEntries(parameters) as Record<string, Literal>;
}

export interface Launch {
  readonly service: ServiceOptions;
  readonly network: ListenOptions;
  readonly portGeneration: boolean | undefined;
}

export function launchOf(instance: InstanceOptions, replSet: ReplSetOptions = {}): Launch {
  refuseOtherOptions(instance, INSTANCE_NAMES);
  refuseOtherOptions(replSet, REPL_SET_NAMES);
  const args = [...(replSet.args ?? []), ...(instance.args ?? [])];
  return {
    service: {
      directory: instance.dbPath,
      members: replSet.count,
      replicaSetName: replSet.name ?? instance.replSet,
      setParameter: parametersOf(args),
    },
    network: {
      host: instance.ip ?? replSet.ip,
      port: instance.port,
      auth: instance.auth === true || args.includes("--auth"),
      allowRemoteWithoutAuth: args.includes("--allowRemoteWithoutAuth"),
    },
    portGeneration: instance.portGeneration,
  };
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
