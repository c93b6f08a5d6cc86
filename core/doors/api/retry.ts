import { sleep, systemClock } from "../../base/clock.ts";
import { nextTurn } from "../../base/pace.ts";

const QUICK_ATTEMPTS = 3;
const MAX_BACKOFF_MS = 250;

/**
 * Pauses before another attempt. What stands in the way is usually in this process and needs only a turn of the event
 * loop. Longer pauses are in real time, because a manual clock would never end them.
 */
export function backOff(attempt: number): Promise<void> {
  if (attempt < QUICK_ATTEMPTS) return nextTurn();
  return sleep(systemClock, Math.random() * Math.min(1.5 ** attempt, MAX_BACKOFF_MS));
}
