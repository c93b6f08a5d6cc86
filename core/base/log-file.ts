// The file that the log goes to. Each line is written at once, so that a crash loses none.
import { appendFileSync, closeSync, existsSync, lstatSync, openSync, renameSync } from "node:fs";
import { resolve } from "node:path";
import type { Clock } from "./clock.ts";
import { fail } from "./errors.ts";

/** Slow queries show users' data. */
const OWNER_ONLY = 0o600;

export class LogFile {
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
