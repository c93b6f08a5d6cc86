// Control flow over results that may or may not be promises. None of it makes a promise unless it meets one, or the
// event loop is due a turn.
import { type MaybePromise, mustYield, nextTurn } from "../base/pace.ts";

/** Runs the step again for as long as it answers true. */
export function repeat(step: () => MaybePromise<boolean>): MaybePromise<void> {
  for (;;) {
    const again = step();
    if (again === false) return;
    if (again !== true || mustYield()) return repeatLater(again, step);
  }
}

async function repeatLater(first: MaybePromise<boolean>, step: () => MaybePromise<boolean>): Promise<void> {
  for (let again = await first; again; again = await step()) {
    if (mustYield()) await nextTurn();
  }
}

/** `try` and `catch`. */
export function attempt<T>(work: () => MaybePromise<T>, recover: (error: unknown) => MaybePromise<T>): MaybePromise<T> {
  try {
    const result = work();
    return result instanceof Promise ? result.catch(recover) : result;
  } catch (error) {
    return recover(error);
  }
}

/**
 * Starts the work for all items in one turn, and waits for all of it even if some fails. The first failure is then
 * thrown, after `undo` has been given each success.
 */
export function scatter<I, T>(
  items: readonly I[],
  work: (item: I, index: number) => MaybePromise<T>,
  undo?: (result: T) => void,
): MaybePromise<T[]> {
  const results = items.map((item, index) =>
    attempt(
      () => work(item, index),
      (error) => Promise.reject(error),
    ),
  );
  if (!results.some((result) => result instanceof Promise)) return results as T[];
  return Promise.allSettled(results).then((outcomes) => {
    const successes = outcomes.flatMap((outcome) => (outcome.status === "fulfilled" ? [outcome.value as T] : []));
    const failure = outcomes.find((outcome) => outcome.status === "rejected");
    if (!failure) return successes;
    if (undo) for (const success of successes) undo(success);
    throw failure.reason;
  });
}

/** For clean-up that nobody waits for. It fails only when what it would release is gone already. */
export function release(work: () => MaybePromise<unknown>): void {
  void attempt(work, () => undefined);
}
