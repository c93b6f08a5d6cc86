// Who owns a directory, and whether that owner still lives. An owner counts as alive until it is proved dead.
import { fstatSync, readFileSync, readlinkSync, type Stats, statfsSync, statSync } from "node:fs";
import { hostname } from "node:os";
import { dirname } from "node:path";
import { hasSystemCode } from "./system-error.ts";

export interface Owner {
  readonly host: string;
  /** Linux's name for this run of the system. */
  readonly boot?: string;
  /** Linux's name for the container in which `pid` has its meaning. */
  readonly pidSpace?: string;
  readonly pid: number;
  /** The start time is in Linux's ticks since the boot. It tells a process from a later one with the same id. */
  readonly startTime?: string;
  /** The owner keeps its owner file open under this number. Node closes it when the owning thread ends. */
  readonly descriptor: number;
  /** This is set if the owner also holds the addon's lock. */
  readonly holdsSystemLock: boolean;
}

export type Verdict = "alive" | "dead" | "unknown";

/** The position counts the fields of /proc/PID/stat that follow the command's name. */
const START_TIME_FIELD = 19;
/** Linux's numbers for the file systems that only one running system can have mounted. */
const LOCAL_FILE_SYSTEMS = Object.values({
  bcachefs: 0xca451a4e,
  btrfs: 0x9123683e,
  exfat: 0x2011bab0,
  ext: 0xef53,
  f2fs: 0xf2f52010,
  fat: 0x4d44,
  overlay: 0x794c7630,
  tmpfs: 0x01021994,
  ubifs: 0x24051905,
  xfs: 0x58465342,
  zfs: 0x2fc12fc1,
});

export function fromProc(read: () => string): string | undefined {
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
    pidSpace: fromProc(() => readlinkSync("/proc/self/ns/pid")),
    pid: process.pid,
    startTime: startTimeOf(process.pid),
    descriptor,
    holdsSystemLock,
  };
}

/** Returns undefined for an owner file that a power loss left incomplete. */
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
  const verdict = judgeDescriptor(() => statSync(`/proc/${owner.pid}/fd/${owner.descriptor}`), file);
  // The start time comes second, since a time namespace shifts it.
  return verdict === "unknown" && startTime !== owner.startTime ? "dead" : verdict;
}

function sharesProcessIds(owner: Owner, self: Owner): boolean {
  return owner.pidSpace === self.pidSpace && (self.pidSpace !== undefined || process.platform !== "linux");
}

/** Judges whether the owner is alive. It never goes by a clock, since clocks can be set. */
export function judgeOwner(owner: Owner, file: string, self: Owner): Verdict {
  const bootsAreNamed = owner.boot !== undefined && self.boot !== undefined;
  const isSameBoot = bootsAreNamed && owner.boot === self.boot;
  if (!isSameBoot && owner.host !== self.host) return "unknown";
  // Two machines that share a network file system may have one name.
  if (bootsAreNamed && !isSameBoot)
    return LOCAL_FILE_SYSTEMS.includes(statfsSync(dirname(dirname(file))).type) ? "dead" : "unknown";
  const verdict = sharesProcessIds(owner, self) ? judgeProcess(owner, file) : "unknown";
  return verdict === "unknown" && owner.holdsSystemLock && self.holdsSystemLock ? "dead" : verdict;
}
