// The hash table of a join: the foreign rows that have been read so far, by their keys.
import type { Collator } from "../../../base/compare.ts";
import type { EncodedRows } from "../../rows/rows.ts";
import type { Sliced } from "../../slicing.ts";
import type { MemorySettings } from "../../spill/budget.ts";
import { RowStore } from "../../spill/row-store.ts";
import { KeyIndex, NONE } from "./key-index.ts";
import type { JoinFields, JoinKey } from "./keys.ts";

/** A read fills the keys that it was started for, and no others, so the rows of a key are always those of one read. */
export class JoinTable {
  readonly rows: RowStore;
  /** This is true if some row has several keys, so that two reads may both have brought it. */
  hasMultikeyRows = false;
  readCount = 0;
  private readonly keys: KeyIndex;
  /** The number of the read that fills each key. It is undefined for a read of everything. */
  private readers: number[] | undefined = [];
  /** Each key has a list of entries, linked from its last to its first. */
  private readonly lastEntries: number[] = [];
  private readonly earlierEntries: number[] = [];
  private readonly entryPositions: number[] = [];

  constructor(
    private readonly fields: JoinFields,
    collator: Collator | undefined,
    settings: MemorySettings,
  ) {
    this.rows = new RowStore(settings);
    this.keys = new KeyIndex(collator, settings.budgetBytes);
  }

  get bytes(): number {
    return this.rows.bytes + this.keys.bytes;
  }

  /** Adds a key without rows. Returns false if the table had it already. */
  addKey(key: JoinKey): boolean {
    if (this.keys.add(key) < this.lastEntries.length) return false;
    this.lastEntries.push(NONE);
    this.readers?.push(NONE);
    return true;
  }

  /** Starts a read for keys that have been added, which lose their rows, or else for all that the rows will have. */
  startRead(keys?: readonly JoinKey[]): void {
    const { readers } = this;
    this.readCount++;
    if (!keys) this.readers = undefined;
    if (!keys || !readers) return;
    for (const key of keys) {
      const number = this.keys.find(key);
      readers[number] = this.readCount;
      this.lastEntries[number] = NONE;
    }
  }

  addRows(rows: EncodedRows): Sliced<void> {
    const { keys, readers, readCount, lastEntries, earlierEntries, entryPositions } = this;
    const start = this.rows.count;
    let previous = NONE;
    this.rows.add(rows);
    return this.fields.forEachKey(rows, (key, index) => {
      this.hasMultikeyRows ||= index === previous;
      previous = index;
      const number = readers ? keys.find(key) : keys.add(key);
      if (readers && (number === NONE || readers[number] !== readCount)) return;
      const last = number < lastEntries.length ? lastEntries[number] : NONE;
      if (last !== NONE && entryPositions[last] === start + index) return;
      lastEntries[number] = earlierEntries.push(last) - 1;
      entryPositions.push(start + index);
    });
  }

  /** Returns the positions of the key's rows, in the order in which they were read. */
  positionsOf(key: JoinKey): number[] {
    const number = this.keys.find(key);
    const positions: number[] = [];
    for (
      let entry = number === NONE ? NONE : this.lastEntries[number];
      entry !== NONE;
      entry = this.earlierEntries[entry]
    ) {
      positions.push(this.entryPositions[entry]);
    }
    return positions.length > 1 ? positions.reverse() : positions;
  }
}
