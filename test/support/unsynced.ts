// What the faulty disk has been told but has not made durable, and what a power loss may leave of it.
import { Contents } from "../../bindings/host/contents.ts";
import { applyFolderChange, type Folder, type FolderChange, type FolderEntry } from "../../bindings/host/memory.ts";

const BLOCK_BYTES = 4096;
const SECTOR_BYTES = 512;
const TORN_SHARE = 0.15;
/** Losing everything, nothing, and only a little each find faults that an even chance would seldom reach. */
const SURVIVAL_CHANCES = [0, 0.1, 0.5, 0.5, 0.9, 1];

export type FileChange = { readonly position: number; readonly bytes: Uint8Array } | { readonly size: number };

/** A durable state, and the changes since. */
class History<State, Change> {
  pending: Change[] = [];
  private settledCount = 0;

  constructor(
    readonly durable: State,
    private readonly apply: (state: State, change: Change) => void,
  ) {}

  /** A sync covers the changes before its start, and no later ones. */
  mark(): number {
    return this.settledCount + this.pending.length;
  }

  settle(mark: number, survives: () => boolean = () => true): void {
    for (const change of this.pending.splice(0, Math.max(0, mark - this.settledCount))) {
      if (survives()) this.apply(this.durable, change);
      this.settledCount++;
    }
  }
}

export function applyFileChange(contents: Contents, change: FileChange): void {
  if ("size" in change) contents.truncate(change.size);
  else contents.write(change.bytes, 0, change.bytes.length, change.position);
}

export class Unsynced {
  private readonly files = new WeakMap<Contents, History<Contents, FileChange>>();
  private readonly folders = new WeakMap<Folder, History<Folder, FolderChange>>();

  constructor(private readonly random: () => number) {}

  /** Ask before the first change: what is there then counts as durable. */
  ofFile(contents: Contents): History<Contents, FileChange> {
    const history = this.files.get(contents) ?? new History(contents.copy(), applyFileChange);
    this.files.set(contents, history);
    return history;
  }

  ofFolder(folder: Folder): History<Folder, FolderChange> {
    const history = this.folders.get(folder) ?? new History(new Map(folder), applyFolderChange);
    this.folders.set(folder, history);
    return history;
  }

  /** A copy of the tree as a power loss might leave it. */
  afterPowerLoss(folder: Folder): Folder {
    const { durable, pending } = this.ofFolder(folder);
    const left = new Map(durable);
    const survives = this.pickSurvival();
    for (const change of pending) if (survives()) applyFolderChange(left, change);
    const remains = (entry: FolderEntry): FolderEntry =>
      entry instanceof Contents ? this.remainsOfFile(entry) : this.afterPowerLoss(entry);
    return new Map([...left].map(([name, entry]) => [name, remains(entry)]));
  }

  private pickSurvival(): () => boolean {
    const chance = SURVIVAL_CHANCES[Math.floor(this.random() * SURVIVAL_CHANCES.length)];
    return () => this.random() < chance;
  }

  private remainsOfFile(contents: Contents): Contents {
    const { durable, pending } = this.ofFile(contents);
    const left = durable.copy();
    const survives = this.pickSurvival();
    // The length reaches the disk apart from the data, so a file may end early, or in zeros.
    let size = left.size;
    let intendedSize = left.size;
    for (const change of pending) {
      if ("size" in change) {
        intendedSize = change.size;
        if (!survives()) continue;
        left.truncate(change.size);
        size = change.size;
      } else {
        this.landInPart(left, change.bytes, change.position, survives);
        const end = change.position + change.bytes.length;
        intendedSize = Math.max(intendedSize, end);
        if (survives()) size = Math.max(size, intendedSize);
      }
    }
    left.truncate(size);
    return left;
  }

  /** Each block of a write lands, is dropped, or is torn into sectors of which some land. */
  private landInPart(file: Contents, bytes: Uint8Array, position: number, survives: () => boolean): void {
    let lands = false;
    let isTorn = false;
    for (let done = 0; done < bytes.length; ) {
      const at = position + done;
      if (done === 0 || at % BLOCK_BYTES === 0) {
        lands = survives();
        isTorn = !lands && this.random() < TORN_SHARE;
      }
      const count = Math.min(bytes.length - done, SECTOR_BYTES - (at % SECTOR_BYTES));
      if (lands || (isTorn && this.random() < 0.5)) file.write(bytes, done, count, at);
      done += count;
    }
  }
}
