// The optional native addon. It is absent without a compiler, after `--ignore-scripts`, in an application's bundle, and
// when SHARDLITE_NO_ADDON is set.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { getSystemErrorName } from "node:util";

/** A function that returns a number returns 0 or a negative libuv error number. */
interface Native {
  lock(descriptor: number): number;
  sync(descriptor: number, done: (status: number) => void): void;
  syncNow(descriptor: number): number;
  preallocate(descriptor: number, size: number): number;
  uncache(descriptor: number, start: number, end: number): void;
  precache(descriptor: number, start: number, end: number): void;
  populate(memory: Uint8Array): void;
}

const BINARY = "bindings/addon/build/Release/shardlite.node";
/** The package's root, from dist/ and from this source file. */
const ROOTS = ["..", "../.."];

function failure(status: number): Error {
  const code = getSystemErrorName(status);
  return Object.assign(new Error(`${code}: could not sync`), { code, errno: status, syscall: "fsync" });
}

export class Addon {
  constructor(private readonly native: Native) {}

  /** Takes a lock that lasts until the descriptor is closed. Some file systems have none. */
  lock(descriptor: number): "taken" | "busy" | "unavailable" {
    const status = this.native.lock(descriptor);
    if (status === 0) return "taken";
    return getSystemErrorName(status) === "EAGAIN" ? "busy" : "unavailable";
  }

  sync(descriptor: number, done: (error: Error | null) => void): void {
    this.native.sync(descriptor, (status) => done(status === 0 ? null : failure(status)));
  }

  syncNow(descriptor: number): void {
    const status = this.native.syncNow(descriptor);
    if (status !== 0) throw failure(status);
  }

  /** This is only a hint: if the space is not there, the write that needs it fails. */
  preallocate(descriptor: number, size: number): void {
    this.native.preallocate(descriptor, size);
  }

  /** Lets the system drop its copy of a synced part of a file, in the background. */
  uncache(descriptor: number, start: number, end: number): void {
    this.native.uncache(descriptor, start, end);
  }

  /** Has the system draw a part of a file into its cache, in the background. */
  precache(descriptor: number, start: number, end: number): void {
    this.native.precache(descriptor, start, end);
  }

  /** Has the system back the memory with real pages, in the background. No byte changes. */
  populate(memory: Uint8Array): void {
    this.native.populate(memory);
  }
}

export function loadAddon(): Addon | undefined {
  if (process.env.SHARDLITE_NO_ADDON || typeof __dirname !== "string") return undefined;
  try {
    const path = ROOTS.map((root) => join(__dirname, root, BINARY)).find((candidate) => existsSync(candidate));
    if (path === undefined) return undefined;
    // Unlike `require`, this is invisible to bundlers and test runners.
    const loaded = { exports: {} };
    process.dlopen(loaded, path);
    return new Addon(loaded.exports as Native);
  } catch {
    // It was built for another system, as in a container, or Node's permission model forbids it.
    return undefined;
  }
}

let shared: { addon: Addon | undefined } | undefined;

export function sharedAddon(): Addon | undefined {
  shared ??= { addon: loadAddon() };
  return shared.addon;
}
