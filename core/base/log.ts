// The log, as lines of JSON in MongoDB's format. The router and each member have a Logger; a cluster has one LogBook.

import { appendFileSync, closeSync, existsSync, lstatSync, openSync, renameSync } from "node:fs";
import { resolve } from "node:path";
import type { Clock } from "./clock.ts";
import { fail } from "./errors.ts";
import { toLogJson } from "./json/log.ts";
import { doc, type Literal } from "./values.ts";

/** Each component, with its name in the server parameter `logComponentVerbosity`. */
export const COMPONENTS = {
  ACCESS: "accessControl",
  COMMAND: "command",
  CONTROL: "control",
  ELECTION: "replication.election",
  INDEX: "index",
  INITSYNC: "replication.initialSync",
  JOURNAL: "storage.journal",
  MIGRATE: "sharding.migration",
  NETWORK: "network",
  QUERY: "query",
  RECOVERY: "storage.recovery",
  REPL: "replication",
  ROLLBACK: "replication.rollback",
  SHARDING: "sharding",
  STORAGE: "storage",
  TXN: "transaction",
  WRITE: "write",
} as const;

export type Component = keyof typeof COMPONENTS;
export type Attributes = { readonly [name: string]: Literal };

export interface LogOptions {
  /** The file that the log is written to. Without one, only `getLog` shows it. */
  readonly logpath?: string;
  /** If true, the log is appended to an existing file. Otherwise that file is renamed first. */
  readonly logappend?: boolean;
}

/** The router logs under this source name. A member logs under the name of its store. */
export const ROUTER_SOURCE = "router";
const RING_LINES = 1024;
const RING_CHARACTERS = 1 << 20;

class Ring {
  readonly lines: { readonly order: number; readonly text: string }[] = [];
  total = 0;
  private characters = 0;

  add(order: number, text: string): void {
    this.lines.push({ order, text });
    this.total++;
    this.characters += text.length;
    while (this.lines.length > RING_LINES || this.characters > RING_CHARACTERS) {
      this.characters -= this.lines.shift()?.text.length ?? 0;
    }
  }
}

export class LogBook {
  /** Debug levels by a component's dotted name. The empty name has the default. */
  readonly verbosity = new Map<string, number>([["", 0]]);
  /** If true, the lines about connections are left out. */
  quiet = false;
  private readonly rings = new Map<string, Ring>();
  private file: LogFile | undefined;
  private lastOrder = 0;

  constructor(readonly clock: Clock) {}

  /** Opens the log file, if the options name one, and writes the lines so far to it. */
  openFile({ logpath, logappend = false }: LogOptions): void {
    if (logpath === undefined) return;
    this.file = new LogFile(logpath, logappend, this.clock);
    for (const line of this.read().lines) this.file.write(line);
  }

  logger(source: string): Logger {
    return new Logger(this, source);
  }

  /** A component without a level of its own has its parent's. */
  levelOf(component: Component): number {
    const name = COMPONENTS[component];
    return this.verbosity.get(name) ?? this.verbosity.get(name.split(".")[0]) ?? this.verbosity.get("") ?? 0;
  }

  add(source: string, line: string): void {
    const ring = this.rings.get(source) ?? new Ring();
    this.rings.set(source, ring);
    ring.add(++this.lastOrder, line);
    this.file?.write(line);
  }

  /** Returns the latest lines of one source, or of all, oldest first. */
  read(source?: string): { lines: string[]; total: number } {
    const rings = [...this.rings].flatMap(([name, ring]) => (source === undefined || name === source ? [ring] : []));
    const lines = rings.flatMap((ring) => ring.lines).sort((left, right) => left.order - right.order);
    return {
      lines: lines.slice(-RING_LINES).map(({ text }) => text),
      total: rings.reduce((total, ring) => total + ring.total, 0),
    };
  }

  rotate(): void {
    this.file?.rotate();
  }

  close(): void {
    this.file?.close();
    this.file = undefined;
  }
}

/** `id` is the number that MongoDB gives the message, and `context` names the connection or the task. */
export class Logger {
  constructor(
    private readonly book: LogBook,
    private readonly source: string,
  ) {}

  error(component: Component, id: number, message: string, attributes?: Attributes, context?: string): void {
    this.write("E", component, id, message, attributes, context);
  }

  warn(component: Component, id: number, message: string, attributes?: Attributes, context?: string): void {
    this.write("W", component, id, message, attributes, context);
  }

  info(component: Component, id: number, message: string, attributes?: Attributes, context?: string): void {
    this.write("I", component, id, message, attributes, context);
  }

  /** Logs the line only if the component's level is 1 or more. */
  debug(component: Component, id: number, message: string, attributes?: Attributes, context?: string): void {
    if (this.book.levelOf(component) > 0) this.write("D1", component, id, message, attributes, context);
  }

  private write(s: string, c: Component, id: number, msg: string, attributes?: Attributes, ctx = "main"): void {
    const t = { $date: new Date(this.book.clock.now()).toISOString().replace("Z", "+00:00") };
    const head = JSON.stringify({ t, s, c, id, svc: this.source, ctx, msg });
    this.book.add(this.source, attributes ? `${head.slice(0, -1)},"attr":${toLogJson(doc(attributes))}}` : head);
  }
}

/** Receives what a long job has to tell its user. The job itself prints nothing. */
export interface Reporter {
  /** `fraction` is from 0 to 1. */
  progress(label: string, fraction: number, documents: number): void;
  note(message: string): void;
  /** Reports something that was not carried over. The job goes on without it. */
  problem(message: string): void;
}

/** Only the owner may read the log, because slow queries show users' data. */
const OWNER_ONLY = 0o600;

/** The file that the log goes to. Each line is written at once, so that a crash loses none. */
class LogFile {
  private readonly path: string;
  private descriptor: number;

  constructor(
    path: string,
    appends: boolean,
    private readonly clock: Clock,
  ) {
    this.path = resolve(path);
    this.descriptor = this.open(!appends);
  }

  write(line: string): void {
    try {
      appendFileSync(this.descriptor, `${line}\n`);
    } catch {
      // A full disk must not fail the operation that was logged. `getLog` still has the line.
    }
  }

  /** Renames the file, unless another program has moved it already, and starts a new one. */
  rotate(): void {
    const next = this.open(true);
    this.close();
    this.descriptor = next;
  }

  close(): void {
    closeSync(this.descriptor);
  }

  private open(setsAside: boolean): number {
    try {
      // A link or a device, such as /dev/stderr, stays where it is.
      if (setsAside && lstatSync(this.path, { throwIfNoEntry: false })?.isFile())
        renameSync(this.path, this.freeName());
      return openSync(this.path, "a", OWNER_ONLY);
    } catch (cause) {
      return fail("FileNotOpen", `Cannot open the log file: ${(cause as Error).message}`, { cause });
    }
  }

  private freeName(): string {
    const stem = `${this.path}.${new Date(this.clock.now()).toISOString().slice(0, 19).replaceAll(":", "-")}`;
    let name = stem;
    for (let copy = 1; existsSync(name); copy++) name = `${stem}.${copy}`;
    return name;
  }
}
