// Runs a simulation with every source of chance drawn from its seed, so that the seed replays the same run.
//
// Time is virtual: it passes with each turn of the event loop and each look at the stopwatch that ends slices. The
// simulation must keep off real I/O, threads and Node's own timers. It waits with `nextTurn` or on `systemClock`.
import crypto from "node:crypto";
import { syncBuiltinESMExports } from "node:module";
import { ObjectId } from "bson";
import { expect, onTestFinished } from "vitest";
import { Contents } from "../../bindings/host/contents.ts";
import * as time from "../../core/base/clock.ts";
import { nextTurn } from "../../core/base/pace.ts";
import { shouldPause } from "../../core/query/slicing.ts";
import { Random } from "../fuzz/random.mjs";
// The first import of a module reads a file, which takes any number of turns.
import "../../core/replication/set/replica-set.ts";

const START_MS = Date.UTC(2026, 0, 1);
const TURN_MS = 1;
/** On average, a slice ends after 50 looks at the stopwatch. */
const MAX_LOOK_MS = 0.2;

type Replacement = readonly [target: object, name: string, value: unknown];

class VirtualTime implements time.Clock {
  turn = 0;
  private nowMs = START_MS;
  private isRunning = true;
  private readonly timers = new Set<{ dueMs: number; callback: () => void }>();

  constructor(private readonly random: Random) {
    setImmediate(this.tick);
  }

  readonly now = (): number => Math.floor(this.nowMs);

  readonly after = (delayMs: number, callback: () => void): time.Timer => {
    const timer = { dueMs: this.nowMs + delayMs, callback };
    this.timers.add(timer);
    return { cancel: () => void this.timers.delete(timer) };
  };

  readonly elapsedMs = (): number => {
    this.nowMs += this.random.fraction() * MAX_LOOK_MS;
    return this.nowMs - START_MS;
  };

  stop(): void {
    this.isRunning = false;
  }

  private readonly tick = (): void => {
    if (!this.isRunning) return;
    setImmediate(this.tick);
    this.turn++;
    this.nowMs += TURN_MS;
    const due = [...this.timers].filter(({ dueMs }) => dueMs <= this.nowMs);
    due.sort((left, right) => left.dueMs - right.dueMs);
    for (const timer of due) if (this.timers.delete(timer)) timer.callback();
  };
}

function seededSources(random: Random, clock: VirtualTime): Replacement[] {
  const fill = <T extends Uint8Array>(bytes: T): T => {
    for (let at = 0; at < bytes.length; at++) bytes[at] = random.integer(0, 255);
    return bytes;
  };
  return [
    [time, "elapsedMs", clock.elapsedMs],
    [time.systemClock, "now", clock.now],
    [time.systemClock, "after", clock.after],
    [Date, "now", clock.now],
    [Math, "random", () => random.fraction()],
    [globalThis.crypto, "getRandomValues", fill],
    [crypto, "randomBytes", (count: number) => fill(Buffer.alloc(count))],
    [crypto, "randomInt", (limit: number) => random.integer(0, limit - 1)],
    [ObjectId, "index", 0],
    [ObjectId, "PROCESS_UNIQUE", null],
  ];
}

/** Returns a function that undoes it. Unlike `vi.spyOn`, it keeps no record of the calls, which are millions. */
function replaceAll(replacements: Replacement[]): () => void {
  const originals = replacements.map(([target, name, value]) => {
    const original = Object.getOwnPropertyDescriptor(target, name);
    Object.defineProperty(target, name, { value, configurable: true, writable: true });
    return { target, name, original };
  });
  syncBuiltinESMExports();
  return () => {
    for (const { target, name, original } of originals.splice(0)) {
      if (original) Object.defineProperty(target, name, original);
      else Reflect.deleteProperty(target, name);
    }
    syncBuiltinESMExports();
  };
}

/** Loops look at the stopwatch less often while their steps are quick. One slow step makes them forget earlier runs. */
function resetStride(): void {
  let hasLooked = false;
  const look = (): number => {
    hasLooked = true;
    return Number.POSITIVE_INFINITY;
  };
  const restore = replaceAll([[time, "elapsedMs", look]]);
  while (!hasLooked) shouldPause();
  restore();
}

/** Runs the simulation, which must open and close its own clusters. */
export function deterministically(seed: number, simulate: () => Promise<unknown>): Promise<void> {
  return runSeeded(seed, simulate, () => []);
}

/** Runs the simulation twice, and expects both runs to write the same bytes to their disks in the same turns. */
export async function expectSameRunTwice(seed: number, simulate: () => Promise<unknown>): Promise<void> {
  const first = await traceOf(seed, simulate);
  const second = await traceOf(seed, simulate);
  expect(first.length).toBeGreaterThan(0);
  expect(second).toEqual(first);
}

async function traceOf(seed: number, simulate: () => Promise<unknown>): Promise<string[]> {
  const trace: string[] = [];
  const { write } = Contents.prototype;
  await runSeeded(seed, simulate, (clock) => {
    function traced(this: Contents, from: Uint8Array, offset: number, length: number, position: number): void {
      const digest = crypto.hash("md5", from.subarray(offset, offset + length));
      trace.push(`turn ${clock.turn}: ${length} bytes at ${position}, ${digest}`);
      write.call(this, from, offset, length, position);
    }
    return [[Contents.prototype, "write", traced]];
  });
  return trace;
}

async function runSeeded(
  seed: number,
  simulate: () => Promise<unknown>,
  probes: (clock: VirtualTime) => Replacement[],
): Promise<void> {
  resetStride();
  // A slice that began by the real stopwatch ends first.
  await nextTurn();
  const random = new Random(seed);
  const clock = new VirtualTime(random);
  const restore = replaceAll([...seededSources(random, clock), ...probes(clock)]);
  const end = (): void => {
    clock.stop();
    restore();
  };
  // A simulation that hangs never reaches the `finally`.
  onTestFinished(end);
  try {
    await simulate();
  } finally {
    await nextTurn();
    end();
  }
}
