// A clock for tests, which makes timeouts, elections and expiry happen on demand.
import type { Clock, Timer } from "../../base/clock.ts";
import { nextTurn } from "../../base/pace.ts";
import { invalidArgument } from "../api/errors.ts";

interface Alarm {
  readonly dueMs: number;
  readonly callback: () => void;
}

/** A clock for `open({ clock })` that moves only when it is told to. */
export class ManualClock implements Clock {
  private nowMs: number;
  private readonly alarms = new Set<Alarm>();

  constructor(start: Date | number = Date.now()) {
    this.nowMs = Number(start);
    if (!(this.nowMs >= 0)) invalidArgument("A clock must start at a valid date, from 1970 on");
  }

  now(): number {
    return this.nowMs;
  }

  after(delayMs: number, callback: () => void): Timer {
    const alarm = { dueMs: this.nowMs + Math.max(delayMs, 0), callback };
    this.alarms.add(alarm);
    return { cancel: () => void this.alarms.delete(alarm) };
  }

  /** Runs the timers that fall due, in order. The work that each starts gets a turn of the event loop. */
  async advance(ms: number): Promise<void> {
    if (!(Number.isFinite(ms) && ms >= 0)) invalidArgument(`A clock advances by 0 or more milliseconds, not by ${ms}`);
    const endMs = this.nowMs + ms;
    for (;;) {
      await nextTurn();
      const next = this.earliest();
      if (!next || next.dueMs > endMs) break;
      this.alarms.delete(next);
      this.nowMs = Math.max(this.nowMs, next.dueMs);
      next.callback();
    }
    this.nowMs = Math.max(this.nowMs, endMs);
  }

  private earliest(): Alarm | undefined {
    let found: Alarm | undefined;
    for (const alarm of this.alarms) if (!found || alarm.dueMs < found.dueMs) found = alarm;
    return found;
  }
}
