// The loop by which a copy of a collection catches up with its writers.

/**
 * Steers a copy that follows a collection while writes go on: a migration, a resharding or an index build. The copy
 * applies the captured changes in passes, `while (catchUp.goesOn(pass(catchUp.pressure)))`.
 */
export class CatchUp {
  /** Counts the passes that failed to gain on the writers. The higher it is, the longer a pass must hold them back. */
  pressure = 0;
  private backlog = Number.POSITIVE_INFINITY;

  /** The limits say when to stop short of the last change, for a copy that will block the writers for the rest. */
  constructor(
    private readonly limits: {
      /** A backlog of at most this size is not worth another pass. */
      readonly small?: number;
      /** A backlog of at most this size is accepted once the passes no longer gain. */
      readonly tolerable?: number;
      /** Beyond this pressure, any backlog is accepted. */
      readonly maxPressure?: number;
    } = {},
  ) {}

  /** Takes the number of changes that a pass has left, and returns whether to make another. It may be used again. */
  goesOn(backlog: number): boolean {
    const { small = 0, tolerable = 0, maxPressure = Number.POSITIVE_INFINITY } = this.limits;
    const isOutrun = backlog >= this.backlog;
    const isDone = backlog <= small || (isOutrun && (backlog <= tolerable || this.pressure >= maxPressure));
    if (isOutrun && !isDone) this.pressure++;
    this.backlog = isDone ? Number.POSITIVE_INFINITY : backlog;
    return !isDone;
  }
}
