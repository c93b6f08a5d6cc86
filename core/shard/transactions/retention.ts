// Which snapshots to give up when the replaced pages that they keep take too much space.
//
// The server cannot know whether a client will come back to a snapshot. It sorts snapshots by how likely that is, gives
// each group a budget, and within a group keeps those that were used last.

const MIB = 2 ** 20;
/** The budget of finished snapshots. While all snapshots together keep less, none is given up. */
export const FINISHED_BYTES = 32 * MIB;
/** The latest finished snapshots are kept whatever they cost, so that an `atClusterTime` just returned can be used. */
const SPARED_FINISHED = 2;
const SPARE_FINISHED_MS = 60_000;
/** The budget of each group of snapshots in use is this, or half the size of the data if that is more. */
const MIN_IN_USE_BYTES = 64 * MIB;
const SPARED_IN_USE = 4;

/** Measuring visits every snapshot, so it is due only once the new ones are a fair share of all. */
export function isMeasuringDue(added: number, total: number): boolean {
  return added * 32 >= total;
}

/**
 * A snapshot is `finished` once its read or its session has ended, `readOnce` while its session may still be open, and
 * `revisited` if it is in use.
 */
export type Usage = "finished" | "readOnce" | "revisited";

export interface Retained {
  readonly standing: Usage;
  readonly idleMs: number;
  /** This is the size of the replaced pages that the snapshot keeps and that no newer one sees. */
  readonly bytes: number;
}

/** Returns the snapshots to give up. They must come with the most recently used first. */
export function chooseEvictions<T extends Retained>(snapshots: readonly T[], liveBytes: number): T[] {
  const group = (standing: Usage): T[] => snapshots.filter((snapshot) => snapshot.standing === standing);
  const finished = group("finished").filter(
    ({ idleMs }, rank) => rank >= SPARED_FINISHED || idleMs > SPARE_FINISHED_MS,
  );
  const budgetBytes = Math.max(MIN_IN_USE_BYTES, liveBytes / 2);
  const inUse = [group("readOnce"), group("revisited")].flatMap((all) => {
    const others = all.slice(SPARED_IN_USE);
    // Snapshots of about the same time share one copy of the data, which counts for only the newest of them.
    return beyond(others, budgetBytes + Math.max(0, ...others.map(({ bytes }) => bytes)));
  });
  return [...beyond(finished, FINISHED_BYTES), ...inUse];
}

/** Returns the first snapshot that does not fit the budget, and all after it. */
function beyond<T extends Retained>(snapshots: readonly T[], budgetBytes: number): T[] {
  let bytes = 0;
  for (const [at, snapshot] of snapshots.entries()) {
    bytes += snapshot.bytes;
    if (bytes > budgetBytes) return snapshots.slice(at);
  }
  return [];
}
