// All that can still be read of a store: the whole pages of its last checkpoint, and its journal up to the first gap.
// It changes nothing, and does not use the engine's trees, which stop at the first damaged page.

import { PAGE_BYTES, RECORD_ID_BYTES } from "../../asm/shared.ts";
import type { Engine } from "../engine/engine.ts";
import { type Header, NewerFormat, readHeader } from "../engine/header.ts";
import { Journal } from "../engine/journal.ts";
import { isDamage } from "../engine/storage-error.ts";
import type { TreeEntry, TreeId } from "../engine/view.ts";
import type { DiskFile } from "../host/disk.ts";
import { findManifest } from "./lost-manifest.ts";
import { readOperations } from "./operations.ts";
import { CredulousPageReader, type Manifest, PageReader, type PageRef, readRef, type TreeKindName } from "./pages.ts";
import { type Gap, guessEntries, TreeWalk } from "./tree-walk.ts";

const CATALOG: TreeId = 0;

export interface SalvagedTree {
  readonly kind: TreeKindName;
  readonly gaps: readonly Gap[];
  /** How many of the checkpoint's entries cannot be read. */
  lost: number;
}

interface TreeState extends SalvagedTree {
  readonly root: PageRef | undefined;
  /** These are the intact leaves below a damaged node. */
  readonly adopted: { readonly key: string; readonly ref: PageRef }[];
  /** These changes come from the journal. An undefined value is a removal. */
  readonly changes: Map<string, Buffer | undefined>;
}

export class SalvagedStore {
  /** These problems concern the store as a whole. */
  readonly problems: string[] = [];
  private readonly states = new Map<TreeId, TreeState>();
  private readonly strays: PageRef[] = [];
  private readonly reader: PageReader;
  private readonly credulous: PageReader;

  constructor(engine: Engine, data: DiskFile, journals: readonly DiskFile[]) {
    this.reader = new PageReader(engine, data);
    this.credulous = new CredulousPageReader(engine, data);
    const header = this.findHeader(engine, data);
    const manifest = header && this.readManifest(header);
    if (manifest) this.survey(manifest);
    else {
      this.problems.push("its last checkpoint is lost, so its data may be that of an earlier one");
      this.survey(findManifest(this.reader, Math.floor(data.size() / PAGE_BYTES)));
    }
    if (!header) return;
    if (journals.length === 2) this.readJournal(engine, header, journals);
    else if (!header.isClean) this.problems.push("a journal is missing, with the writes since its last checkpoint");
  }

  get trees(): ReadonlyMap<TreeId, SalvagedTree> {
    return this.states;
  }

  *entries(tree: TreeId): Generator<TreeEntry> {
    const state = this.states.get(tree);
    if (!state) return;
    const changes = [...state.changes].map(([key, value]) => ({ key, value })).sort(byKey);
    const stored = overlay(this.below(state.root), this.adoptedEntries(state));
    for (const { key, value } of overlay(stored, changes.values())) if (value) yield { key, value };
  }

  /** Returns what the damaged pages of a tree seem to hold. Any of it may be wrong. */
  guesses(tree: TreeId): TreeEntry[] {
    const { gaps = [], changes } = this.states.get(tree) ?? {};
    const entries = gaps.flatMap(({ page }) => attempt(() => guessEntries(this.credulous.page(page))) ?? []);
    return entries.filter(({ key }) => !changes?.has(key));
  }

  /** The documents of whole leaves that cannot be traced to one tree. */
  *strayDocuments(): Generator<Buffer> {
    for (const ref of this.strays) for (const { value } of this.below(ref)) yield value;
  }

  private *below(ref: PageRef | undefined): Generator<TreeEntry> {
    if (ref) yield* new TreeWalk(this.reader).entries(ref);
  }

  private *adoptedEntries({ adopted }: TreeState): Generator<TreeEntry> {
    for (const { ref } of adopted.sort(byKey)) yield* this.below(ref);
  }

  private findHeader(engine: Engine, data: DiskFile): Header | undefined {
    try {
      return readHeader(engine, data).header;
    } catch (error) {
      // A newer format is not damage, and guessing at it would lose what only a newer reader knows of.
      if (error instanceof NewerFormat) throw error;
      return undefined;
    }
  }

  /**
   * A damaged checkpoint will do if its catalog is where it says: each reference in it is checked as it is followed.
   */
  private readManifest({ manifest: place }: Header): Manifest | undefined {
    const whole = attempt(() => this.reader.manifest(place));
    if (whole) return whole;
    const guessed = attempt(() => this.credulous.manifest(place));
    const root = guessed?.trees.get(CATALOG)?.root;
    if (!root || !attempt(() => this.reader.follow(root))) return undefined;
    this.problems.push("its list of trees is damaged, and was read as far as it makes sense");
    return guessed;
  }

  private survey({ trees, livePages }: Manifest): void {
    const reached = new Set<number>();
    for (const { id, kind, root, count } of trees.values()) {
      const walk = new TreeWalk(this.reader);
      let lost = count;
      for (const _ of walk.entries(root)) lost--;
      for (const number of walk.pages) reached.add(number);
      this.states.set(id, { kind, root, gaps: walk.gaps, lost, adopted: [], changes: new Map() });
    }
    for (const number of livePages) if (!reached.has(number)) this.placeStray(number);
  }

  private placeStray(number: number): void {
    const page = attempt(() => this.reader.page(number));
    if (page?.readUInt16LE(12) !== 0) return;
    const ref = readRef(page, 4);
    const entries = [...this.below(ref)];
    const isOfRecords = entries.every(({ key, value }) => key.length === RECORD_ID_BYTES && isDocument(value));
    const isOfCatalog = !isOfRecords && entries.some(({ key, value }) => key.startsWith("c") && isDocument(value));
    if (entries.length === 0 || !(isOfRecords || isOfCatalog)) return;
    const [{ key }] = entries;
    const owners = [...this.states]
      .filter(([id, { kind }]) => (isOfRecords ? kind === "records" : id === CATALOG))
      .filter(([, { gaps }]) => gaps.some(({ low, high }) => key >= low && (high === undefined || key < high)));
    if (owners.length === 1) {
      const [[, owner]] = owners;
      owner.adopted.push({ key, ref });
      owner.lost -= entries.length;
    } else if (isOfRecords) this.strays.push(ref);
  }

  private readJournal(engine: Engine, { salt, sequence }: Header, files: readonly DiskFile[]): void {
    try {
      new Journal(files).recover(engine, salt, sequence, (operations) => this.apply(operations));
    } catch (error) {
      if (!isDamage(error)) throw error;
      this.problems.push(`in its journal, ${error.finding}; the writes from there on are lost`);
    }
  }

  private apply(operations: Buffer): void {
    const { states } = this;
    for (const operation of readOperations(operations)) {
      const { tree } = operation;
      if (operation.name === "drop") states.delete(tree);
      else if (operation.name === "change") states.get(tree)?.changes.set(operation.key, operation.value);
      else
        states.set(tree, { kind: operation.kind, root: undefined, gaps: [], lost: 0, adopted: [], changes: new Map() });
    }
  }
}

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (isDamage(error)) return undefined;
    throw error;
  }
}

function isDocument(value: Buffer): boolean {
  return value.length >= 5 && value.readInt32LE(0) === value.length;
}

function byKey(left: { key: string }, right: { key: string }): number {
  return left.key < right.key ? -1 : 1;
}

/** Merges two ascending runs. Where both have a key, the upper one's entry counts. */
function* overlay<T extends { key: string }, U extends { key: string }>(
  lower: Iterable<T>,
  upper: Iterator<U>,
): Generator<T | U> {
  let next = upper.next();
  for (const entry of lower) {
    for (; !next.done && next.value.key < entry.key; next = upper.next()) yield next.value;
    if (next.done || next.value.key !== entry.key) yield entry;
  }
  for (; !next.done; next = upper.next()) yield next.value;
}
