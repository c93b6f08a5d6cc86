// One request while a member works on it.
//
// Work is written as a generator that yields between slices, or yields a promise to wait for it. It runs without a
// pause, and so without a promise, for as long as the event loop can spare the time.
import { resumptions } from "../base/call-queue.ts";
import type { Clock } from "../base/clock.ts";
import { DatabaseError } from "../base/errors.ts";
import { type MaybePromise, mustYield, nextSlice, release } from "../base/pace.ts";
import type { Envelope } from "./messages.ts";
import type { Barrier } from "./transactions/barrier.ts";

export type Steps<T> = Generator<Promise<unknown> | undefined, T, unknown>;

/** Waits, within steps, for a result that may be a promise. */
export function* awaited<T>(result: MaybePromise<T>): Steps<T> {
  return result instanceof Promise ? ((yield result) as T) : result;
}

export class Job {
  /** How often it has let others run. What it read before a pause may have changed since. */
  pauses = 0;
  /** Whether another write has changed a document while this job was evaluating it. */
  wasOvertaken = false;
  private readonly deadlineMs: number | undefined;
  private interruption: DatabaseError | undefined;
  private endWait: ((reason: DatabaseError) => void) | undefined;

  constructor(
    readonly request: Partial<Envelope>,
    private readonly clock: Clock,
    /** The member's jobs that are paused. */
    private readonly paused: Set<Job>,
    /** While it is up, a job that writes to the member's main dataset does not start or go on. */
    private readonly writeBarrier?: Barrier,
  ) {
    this.deadlineMs = request.maxTimeMs === undefined ? undefined : clock.now() + request.maxTimeMs;
  }

  interrupt(reason: DatabaseError): void {
    this.interruption ??= reason;
    this.endWait?.(reason);
  }

  checkInterrupt(): void {
    if (this.deadlineMs !== undefined && this.clock.now() > this.deadlineMs) this.expire();
    if (this.interruption) throw this.interruption;
  }

  /** `commit` is called before each pause and at the end, also after a failure. */
  run<T>(steps: Steps<T>, commit?: () => void): MaybePromise<T> {
    if (commit && this.isHeldBack) return this.runWithPauses(steps, this.writeBarrier?.wait(), commit);
    const step = advance(steps, steps.next, undefined, commit);
    return step.done ? step.value : this.runWithPauses(steps, step.value, commit);
  }

  private get isHeldBack(): boolean {
    return this.writeBarrier?.isUp === true && this.request.transaction === undefined;
  }

  private expire(): void {
    this.interrupt(new DatabaseError("MaxTimeMSExpired", "operation exceeded time limit"));
  }

  private async runWithPauses<T>(
    steps: Steps<T>,
    first: Promise<unknown> | undefined,
    commit?: () => void,
  ): Promise<T> {
    const { clock, deadlineMs } = this;
    const timer =
      deadlineMs === undefined ? undefined : clock.after(deadlineMs - clock.now(), () => this.expire(), true);
    this.paused.add(this);
    try {
      for (let wait = first; ; ) {
        const [resume, outcome] = await this.pause(wait).then(
          (value): [Resume<T>, unknown] => [steps.next, value],
          (error): [Resume<T>, unknown] => [steps.throw, error],
        );
        if (wait !== undefined) await this.takeTurn();
        while (commit && this.isHeldBack && !this.interruption) {
          // Only an interruption fails this pause, and that is dealt with next.
          await this.pause(this.writeBarrier?.wait()).catch(() => undefined);
          await this.takeTurn();
        }
        // An interruption may have come since the pause ended, and a member that has stepped down must write no more.
        const { interruption } = this;
        const step = advance(steps, interruption ? steps.throw : resume, interruption ?? outcome, commit);
        if (step.done) return step.value;
        wait = step.value;
      }
    } catch (error) {
      // A member that has stopped can no longer commit, and the reason for the stop is what a client can act on.
      throw this.interruption ?? error;
    } finally {
      timer?.cancel();
      this.paused.delete(this);
    }
  }

  /** Many jobs may have waited for the same thing. */
  private takeTurn(): MaybePromise<void> {
    return resumptions.run(() => undefined);
  }

  private async pause(wait: Promise<unknown> = nextSlice()): Promise<unknown> {
    this.pauses++;
    await new Promise((resolve, reject) => {
      this.endWait = reject;
      wait.then(resolve, reject);
      this.checkInterrupt();
    });
    this.checkInterrupt();
    return wait;
  }
}

type Step<T> = IteratorResult<Promise<unknown> | undefined, T>;
type Resume<T> = (this: Steps<T>, outcome: unknown) => Step<T>;

/** Runs up to the end, or to the next pause. */
function advance<T>(steps: Steps<T>, resume: Resume<T>, outcome: unknown, commit: (() => void) | undefined): Step<T> {
  let step: Step<T> | undefined;
  try {
    step = resume.call(steps, outcome);
    while (!step.done && !step.value && !mustYield()) step = steps.next();
    return step;
  } finally {
    if (commit) commitOrEnd(steps, step, commit);
  }
}

/** Steps that are given up must still let go of what they hold, and nobody else handles what they meant to wait for. */
function commitOrEnd<T>(steps: Steps<T>, last: Step<T> | undefined, commit: () => void): void {
  try {
    commit();
  } catch (error) {
    release(() => last?.value);
    steps.return(undefined as T);
    throw error;
  }
}
