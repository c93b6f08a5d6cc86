// `open`, which checks its location and options, and returns a client of an embedded or a remote cluster.
import { availableParallelism } from "node:os";
import { fileURLToPath } from "node:url";
import type { Document } from "bson";
import { type Clock, systemClock } from "../../base/clock.ts";
import type { ServiceOptions } from "../../commands/command.ts";
import { Service } from "../service.ts";
import { Client } from "./client.ts";
import { BSON_OPTION_NAMES } from "./codec/bson-options.ts";
import { toDoc } from "./codec/to-value.ts";
import { invalidArgument } from "./errors.ts";
import { rethrow } from "./executor.ts";
import { DEFAULT_SETTINGS, INHERITED_OPTION_NAMES, type InheritedOptions, inherit } from "./settings.ts";

export interface OpenOptions extends InheritedOptions {
  /** How many shards a new cluster has. The default is one. */
  shards?: number;
  /** How many members each shard's replica set has. The default is one. */
  members?: number;
  /**
   * Reads the directory without changing a byte of it, and refuses writes. By default only a directory that cannot be
   * written opens so, and `false` makes that an error.
   */
  readOnly?: boolean;
  /** The page cache of the whole cluster. The default is 256. */
  cacheSizeMB?: number;
  /** Runs shards on worker threads: one for each core, or this many. */
  threads?: boolean | number;
  clock?: Clock;
  /** Server parameters by their MongoDB names, such as `orphanCleanupDelaySecs`. */
  setParameter?: Document;
  /** A file for the log. Without one nothing is written, and the `getLog` command has the latest lines. */
  logpath?: string;
  /** Adds to the log file. Otherwise an earlier one is renamed. */
  logappend?: boolean;
}

const CLUSTER_OPTION_NAMES = [
  "shards",
  "members",
  "readOnly",
  "cacheSizeMB",
  "threads",
  "clock",
  "setParameter",
  "logpath",
  "logappend",
] as const;
const OPTION_NAMES: readonly string[] = [...CLUSTER_OPTION_NAMES, ...INHERITED_OPTION_NAMES, ...BSON_OPTION_NAMES];
const IN_MEMORY = ":memory:";

/**
 * Opens the cluster in a directory, making it if need be. With no location or `":memory:"` it is in memory. With a
 * `mongodb://` address it is real MongoDB, through the official driver, whose options then apply.
 */
export function open(options?: OpenOptions): Promise<Client>;
export function open(location: string | URL | undefined, options?: OpenOptions): Promise<Client>;
export function open(address: `mongodb${"" | "+srv"}://${string}`, options?: Document): Promise<Client>;
export async function open(first?: string | URL | OpenOptions, second?: OpenOptions): Promise<Client> {
  const onlyOptions = second === undefined && isOptions(first);
  const location = onlyOptions ? undefined : first;
  const options = (onlyOptions ? first : second) ?? {};
  if (!isOptions(options)) invalidArgument("The options of open() must be an object, such as { shards: 3 }");
  if (typeof location === "string" && /^mongodb(\+srv)?:\/\//.test(location)) return openRemote(location, options);
  checkOptions(options);
  const settings = inherit(DEFAULT_SETTINGS, options);
  const service = await Service.open(serviceOptions(directoryOf(location), options)).catch(rethrow);
  return new Client(service, options.clock ?? systemClock, settings);
}

function isOptions(value: unknown): value is OpenOptions {
  return Object.prototype.toString.call(value) === "[object Object]";
}

async function openRemote(address: string, options: OpenOptions): Promise<Client> {
  const local = CLUSTER_OPTION_NAMES.find((name) => options[name] !== undefined);
  if (local) invalidArgument(`The option "${local}" is for an embedded cluster, not for a mongodb:// address`);
  const { connectRemote } = await import("./remote.ts");
  return connectRemote(address, options);
}

function directoryOf(location: unknown): string | undefined {
  if (location === undefined || location === IN_MEMORY) return undefined;
  if (location instanceof URL && location.protocol === "file:") return fileURLToPath(location);
  // An empty or mistyped address must not quietly become a directory, or a database that is never saved.
  if (typeof location !== "string" || location === "" || /^[a-z][a-z+]+:\/\//i.test(location)) {
    invalidArgument(`open() takes a directory, "${IN_MEMORY}" or a mongodb:// address as its location`);
  }
  return location;
}

function checkOptions(options: OpenOptions): void {
  for (const name of Object.keys(options)) {
    if (OPTION_NAMES.includes(name)) continue;
    const likely = OPTION_NAMES.find((known) => known.toLowerCase().startsWith(name.toLowerCase()));
    const remedy = likely ? `Did you mean "${likely}"?` : `Its options are ${OPTION_NAMES.join(", ")}.`;
    invalidArgument(`open() has no option "${name}". ${remedy}`);
  }
  const { shards, members, cacheSizeMB, threads, clock, setParameter } = options;
  const counts = { shards, members, threads: typeof threads === "boolean" ? undefined : threads };
  for (const [name, count] of Object.entries(counts)) {
    if (count !== undefined && !(Number.isInteger(count) && count >= 1)) {
      invalidArgument(`The option "${name}" must be a whole number of at least 1, not ${JSON.stringify(count)}`);
    }
  }
  if (cacheSizeMB !== undefined && !(Number.isFinite(cacheSizeMB) && cacheSizeMB > 0)) {
    invalidArgument(`The option "cacheSizeMB" must be a positive number, not ${JSON.stringify(cacheSizeMB)}`);
  }
  if (clock !== undefined && (typeof clock?.now !== "function" || typeof clock.after !== "function")) {
    invalidArgument('The option "clock" must have the methods now() and after()');
  }
  if (options.readOnly !== undefined && typeof options.readOnly !== "boolean") {
    invalidArgument('The option "readOnly" must be true or false');
  }
  if (options.logpath !== undefined && (typeof options.logpath !== "string" || options.logpath === "")) {
    invalidArgument('The option "logpath" must be the path of a file');
  }
  if (setParameter !== undefined && !isOptions(setParameter)) {
    invalidArgument('The option "setParameter" must be an object of parameters by name');
  }
}

function serviceOptions(directory: string | undefined, options: OpenOptions): ServiceOptions {
  const { shards, members, readOnly, cacheSizeMB, clock, logpath, logappend } = options;
  const threads = options.threads === true ? availableParallelism() : options.threads || undefined;
  const setParameter = options.setParameter && toDoc(options.setParameter, { ignoreUndefined: true });
  return { directory, readOnly, shards, members, cacheSizeMB, threads, clock, setParameter, logpath, logappend };
}
