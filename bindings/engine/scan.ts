// A scan in the engine, run one slice at a time.

import { ScanState } from "../../asm/shared.ts";
import type { Address, EngineExports } from "./exports.ts";
import type { Allocator } from "./instance.ts";
import { type Callbacks, ProgramWriter } from "./program-writer.ts";
import { describeScan, type ScanProgram } from "./programs.ts";
import { nthRecord, type RecordKey } from "./record-key.ts";
import type { ShardFilter } from "./shard-filter.ts";
import type { View } from "./view.ts";

/** What a slice put out. */
export interface Slice {
  /** How many records matched or are doubtful. */
  readonly matches: number;
  /** BSON documents back to back, one for each of `recordKeys`, unless the sink takes only keys. */
  readonly documents: Buffer;
  readonly recordKeys: RecordKey[];
  /** The positions of the doubtful records, which the engine could not judge or process. Their documents are whole. */
  readonly doubts: readonly number[];
  /** One for each document that is not doubtful, if the sink sorts. */
  readonly sortKeys: readonly string[];
}

/** The first `length` bytes hold, for each parameter, its type in a byte and its BSON value. */
export interface EncodedParameters {
  readonly bytes: Uint8Array;
  readonly length: number;
}

/** About a millisecond's worth. */
const SLICE_WORK = 20_000;
const FILL_ENTRIES = 10_000;
const MAX_MATCHES = 2 ** 31 - 1;
const NO_DOCUMENTS = Buffer.alloc(0);
const NONE: readonly never[] = [];
const NO_PARAMETERS: EncodedParameters = { bytes: NO_DOCUMENTS, length: 0 };

// Where the engine's Scan has its figures, in doubles.
const KEYS_EXAMINED = 0;
const DOCUMENTS_EXAMINED = 1;
const MATCHED_BYTES = 2;
const LAST_RECORD_ID = 3;
const STATE = 4;
// Where the engine's result places have the start of each part, which its length follows.
const DOCUMENTS = 0;
const RECORD_IDS = 2;
const SORT_KEYS = 4;

const newScan = (exports: EngineExports): Address => exports.newScan();

export class Scan {
  isDone = false;
  /** Whether the sink must be emptied before the next slice. */
  isFull = false;
  hasMoreGroups = false;
  keysExamined = 0;
  documentsExamined = 0;
  matchedBytes = 0;
  /** How many documents it has left to the host. */
  doubtCount = 0;
  /** Of the last document that was looked at. */
  lastRecordKey: RecordKey | undefined;
  /** Hides the documents outside its ranges, from the next slice on. */
  shardFilter: ShardFilter | undefined;
  private address: Address;
  private readonly callbacks: Callbacks;

  /**
   * In place of a program it takes a finished scan of the same store, and runs that one's program again without reading
   * it anew. That scan is then closed. Its sink must be one that gathers nothing.
   */
  constructor(
    private view: View,
    source: ScanProgram | Scan,
    parameters = NO_PARAMETERS,
  ) {
    view.checkReadable();
    if (source instanceof Scan) {
      this.address = source.openAddress();
      this.callbacks = source.callbacks;
      source.address = 0;
    } else {
      const writer = new ProgramWriter();
      view.engine.instance.setInput(describeScan(source, writer));
      this.callbacks = writer.callbacks;
      this.address = view.read(newScan);
    }
    this.start(view, parameters);
  }

  /** Goes to the beginning. The figures are those of the last slice until the next has run. */
  start(view: View, parameters: EncodedParameters): void {
    const { engine } = view;
    view.checkReadable();
    this.view = view;
    this.shardFilter = undefined;
    engine.instance.setInput(parameters.bytes, parameters.length);
    try {
      engine.exports.startScan(this.openAddress(), view.address);
    } catch (trap) {
      throw engine.explain(trap);
    }
  }

  /**
   * Makes a probe of a scan that has just started: it goes on with each of these sets of `width` parameters. The
   * `maxMatches` of its slices is then the limit of each set.
   */
  addSets(sets: EncodedParameters, width: number): void {
    const address = this.openAddress();
    this.view.engine.instance.setInput(sets.bytes, sets.length);
    this.view.read((exports) => exports.addScanSets(address, width));
  }

  /** While skipping, matches are only counted. Doubtful ones are put out all the same. */
  run(maxMatches = MAX_MATCHES, isSkipping = false, work = SLICE_WORK, allocate?: Allocator): Slice {
    const address = this.openAddress();
    const limit = Math.min(maxMatches, MAX_MATCHES);
    const { engine, writeCount } = this.view;
    let matches: number;
    this.view.checkReadable();
    engine.callbacks = this.callbacks;
    try {
      matches = engine.exports.runScan(address, limit, work, isSkipping, this.shardFilter?.address ?? 0, writeCount);
    } catch (trap) {
      throw engine.explain(trap);
    }
    const { floats } = engine.instance;
    const at = address >>> 3;
    this.keysExamined = floats[at + KEYS_EXAMINED];
    this.documentsExamined = floats[at + DOCUMENTS_EXAMINED];
    this.matchedBytes = floats[at + MATCHED_BYTES];
    this.lastRecordKey = floats[at + LAST_RECORD_ID] === 0 ? undefined : nthRecord(floats[at + LAST_RECORD_ID]);
    this.isDone = floats[at + STATE] === ScanState.done;
    this.isFull = floats[at + STATE] === ScanState.full;
    return this.takeResults(matches, allocate);
  }

  /** Returns whether the engine can finish its groups itself. */
  canFinishGroups(): boolean {
    const address = this.openAddress();
    return this.view.read((exports) => exports.canFinishGroups(address)) !== 0;
  }

  /** Takes some of the groups. The scan must not run again while it `hasMoreGroups`. */
  takeGroups(isPartial: boolean): Slice {
    const address = this.openAddress();
    this.hasMoreGroups = this.view.read((exports) => exports.takeGroups(address, isPartial)) !== 0;
    this.isFull = false;
    return this.takeResults(0);
  }

  /** Feeds some finished groups to another scan's sink, and takes those that it refuses. */
  rankGroups(ranking: Scan): Slice {
    const [address, target] = [this.openAddress(), ranking.openAddress()];
    this.view.engine.callbacks = ranking.callbacks;
    this.hasMoreGroups = this.view.read((exports) => exports.rankGroups(address, target)) !== 0;
    ranking.isFull = this.view.engine.instance.floats[(target >>> 3) + STATE] === ScanState.full;
    return this.takeResults(0);
  }

  /** Takes the top documents, in order. A run of index entries is closed instead. */
  drain(): Slice {
    const address = this.openAddress();
    this.view.read((exports) => exports.drainScan(address));
    this.isFull = false;
    return this.takeResults(0);
  }

  /** Returns the paths that it has read from columns, and for how many documents. */
  describeColumns(): { paths: string[]; documents: number } {
    const address = this.openAddress();
    const documents = this.view.read((exports) => exports.describeColumns(address));
    return { paths: this.view.engine.instance.takeOutput().toString().split("\0").slice(0, -1), documents };
  }

  /** Puts some of a closed run into its index. A key is that of a record whose unique key was taken. */
  fillIndex(target: View): "done" | "more" | RecordKey {
    const address = this.openAddress();
    const outcome = target.write((exports) => exports.fillIndex(address, target.address, FILL_ENTRIES));
    if (outcome > 0) return nthRecord(outcome);
    return outcome === 0 ? "done" : "more";
  }

  close(): void {
    const { engine } = this.view;
    if (this.address !== 0 && !engine.failure) engine.exports.freeScan(this.address);
    this.address = 0;
  }

  private openAddress(): Address {
    if (this.address === 0) throw new Error("The scan has been closed");
    return this.address;
  }

  private takeResults(matches: number, allocate?: Allocator): Slice {
    const { instance } = this.view.engine;
    const { floats, resultPlaces: at } = instance;
    const first = floats[at + RECORD_IDS] >>> 3;
    const recordKeys = new Array<RecordKey>(floats[at + RECORD_IDS + 1] >>> 3);
    let doubts: number[] | undefined;
    for (let i = 0; i < recordKeys.length; i++) {
      // The engine marks a doubtful record by the sign of its number.
      if (floats[first + i] < 0) {
        doubts ??= [];
        doubts.push(i);
        this.doubtCount++;
      }
      recordKeys[i] = nthRecord(Math.abs(floats[first + i]));
    }
    const length = floats[at + DOCUMENTS + 1];
    const documents = length === 0 ? NO_DOCUMENTS : instance.copyOut(floats[at + DOCUMENTS], length, allocate);
    const keyBytes = floats[at + SORT_KEYS + 1];
    const sortKeys = keyBytes === 0 ? NONE : this.takeSortKeys(floats[at + SORT_KEYS], keyBytes);
    return { matches, documents, recordKeys, doubts: doubts ?? NONE, sortKeys };
  }

  private takeSortKeys(start: number, keyBytes: number): string[] {
    const { instance } = this.view.engine;
    const keys: string[] = [];
    for (let at = start; at < start + keyBytes; ) {
      const length = instance.bytes.readUInt32LE(at);
      keys.push(instance.readKey(at + 4, length));
      at += 4 + length;
    }
    return keys;
  }
}
