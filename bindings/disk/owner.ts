// Who owns a directory, and whether that owner still lives. Death must be proved; doubt counts as life.
import { fstatSync, readFileSync, readlinkSync, type Stats, statSync } from "node:fs";
import { hostname, uptime } from "node:os";
import { hasSystemCode } from "./system-error.ts";

export interface Owner {
  readonly host: string;
  /** Linux's name for this run of the system. */
  readonly boot?: string;
  readonly uptimeSeconds: number;
  /** Linux's name for the container in which `pid` has its meaning. */
  readonly pidSpace?: string;
  readonly pid: number;
  /** In Linux's ticks since the boot. It tells a process from a later one with the same id. */
  readonly startTime?: string;
  /** The owner keeps its owner file open under this number. Node closes it when the owning thread ends. */
  readonly descriptor: number;
  /** Whether it also holds the addon's lock. */
  readonly holdsSystemLock: boolean;
}

export type Verdict = "alive" | "dead" | "unknown";

/** Of the fields of /proc/PID/stat that follow the command's name. */
const START_TIME_FIELD = 19;

function fromProc(read: () => string): string | undefined {
  if (process.platform !== "linux") return undefined;
  try {
    return read().trim();
  } catch {
    return undefined;
  }
}

function startTimeOf(pid: number): string | undefined {
  const status = fromProc(() => readFileSync(`/proc/${pid}/stat`, "latin1"));
  return status?.slice(status.lastIndexOf(")") + 2).split(" ")[START_TIME_FIELD];
}

export function describeSelf(descriptor: number, holdsSystemLock: boolean): Owner {
  return {
    host: hostname(),
    boot: fromProc(() => readFileSync("/proc/sys/kernel/random/boot_id", "latin1")),
    uptimeSeconds: Math.floor(uptime()),
    pidSpace: fromProc(() => readlinkSync("/proc/self/ns/pid")),
    pid: process.pid,
    startTime: startTimeOf(process.pid),
    descriptor,
    holdsSystemLock,
  };
}

/** Undefined for a file that a power loss left incomplete. */
export function parseOwner(text: string): Owner | undefined {
  try {
    const owner = JSON.parse(text) as Owner;
    return Number.isInteger(owner.pid) && owner.pid > 0 ? owner : undefined;
  } catch {
    return undefined;
  }
}

function processExists(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return true;
  } catch (error) {
    return !hasSystemCode(error, "ESRCH");
  }
}

/** An owner lives while its descriptor is on this very file. That also frees a copy of a directory in use. */
function judgeDescriptor(inspect: () => Stats, file: string): Verdict {
  try {
    const held = inspect();
    const { dev, ino } = statSync(file);
    return held.dev === dev && held.ino === ino ? "alive" : "dead";
  } catch (error) {
    return hasSystemCode(error, "ENOENT", "EBADF") ? "dead" : "unknown";
  }
}

function judgeProcess(owner: Owner, file: string): Verdict {
  if (owner.pid === process.pid) return judgeDescriptor(() => fstatSync(owner.descriptor), file);
  if (!processExists(owner.pid)) return "dead";
  // A /proc that was mounted for another container says nothing about our process ids.
  if (fromProc(() => readlinkSync("/proc/self")) !== String(process.pid)) return "unknown";
  const startTime = startTimeOf(owner.pid);
  if (startTime === undefined || owner.startTime === undefined) return "unknown";
  if (startTime !== owner.startTime) return "dead";
  return judgeDescriptor(() => statSync(`/proc/${owner.pid}/fd/${owner.descriptor}`), file);
}

export function judgeOwner(owner: Owner, file: string, self: Owner): Verdict {
  const bootsAreNamed = owner.boot !== undefined && self.boot !== undefined;
  const isSameBoot = bootsAreNamed && owner.boot === self.boot;
  if (!isSameBoot && owner.host !== self.host) return "unknown";
  if (owner.holdsSystemLock && self.holdsSystemLock) return "dead";
  const hasRebooted = bootsAreNamed ? !isSameBoot : uptime() < owner.uptimeSeconds;
  if (hasRebooted) return "dead";
  return owner.pidSpace === self.pidSpace ? judgeProcess(owner, file) : "unknown";
}
