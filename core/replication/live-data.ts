// What a backup keeps of a store: its present documents, and nothing that shows a deleted one or an earlier version.
//
// It leaves out orphans, which may have been deleted at their new shard; the oplog up to its last update, delete or
// drop; the records of retryable writes, which have documents in them; archived events; and the trees of unfinished work.

import { nthRecord, RecordSet, readRecordKey, recordKeyIn, treeKeyOf } from "../../bindings/engine/record-key.ts";
import type { TreeEntry, TreeId } from "../../bindings/engine/view.ts";
import type { TreeKindName } from "../../bindings/inspect/pages.ts";
import { creations, puts } from "../../bindings/inspect/rewrite.ts";
import { decode } from "../base/decode.ts";
import { encode } from "../base/encode.ts";
import { doc, firstName } from "../base/values.ts";
import type { Collection } from "../shard/data/collection.ts";
import { CATALOG, type Dataset, UNFINISHED_PREFIX } from "../shard/data/dataset.ts";
import type { RangeDeletion } from "../shard/messages.ts";
import { Range, RangeScan } from "../shard/ranges/range-records.ts";
import { ARCHIVE_TREE } from "./oplog/archive.ts";
import { readEntry } from "./oplog/entry.ts";
import { OPLOG_NS } from "./oplog/oplog.ts";
import { STATEMENTS_TREE, TRANSACTED_NS } from "./statements.ts";

/** Each value is a slice of work. It may be empty. */
type Operations<Result = void> = Generator<Buffer, Result>;
type Filter = (entry: TreeEntry) => boolean;

const NOTHING = Buffer.alloc(0);
const SLICE_ENTRIES = 2048;
const AFTER_ALL_KEYS = "\xff";
const TIME_FIELDS = new Set(["ts", "t", "v", "wall"]);
const EMPTIED_TREES = [STATEMENTS_TREE, ARCHIVE_TREE];
const ADDING_COMMANDS = ["create", "createIndexes"];

function onlyAdds(entry: Buffer): boolean {
  const { op, ns, o } = readEntry(entry);
  if (op === "c") return ADDING_COMMANDS.includes(firstName(decode(o)) ?? "");
  return op === "n" || (op === "i" && ns !== TRANSACTED_NS);
}

export class LiveData {
  /** `orphaned` has the ranges to leave out, by collection, and `emptied` the collections. The dataset must not change. */
  constructor(
    private readonly dataset: Dataset,
    private readonly orphaned: ReadonlyMap<string, readonly RangeDeletion[]> = new Map(),
    private readonly emptied: ReadonlySet<string> = new Set(),
  ) {}

  /** Returns the operations that build the store, for a FileBuilder. */
  *operations(): Operations {
    const { dataset } = this;
    const systemTrees = dataset.systemTrees();
    yield creations(this.treeKinds(systemTrees.values()));
    yield* this.copy(CATALOG, ({ key }) => !key.startsWith(UNFINISHED_PREFIX));
    for (const [name, tree] of systemTrees) if (!EMPTIED_TREES.includes(name)) yield* this.copy(tree);
    for (const collection of dataset.collections) {
      if (collection.ns === OPLOG_NS) yield* this.copyOplog(collection.records);
      else if (collection.ns !== TRANSACTED_NS && !this.emptied.has(collection.ns))
        yield* this.copyCollection(collection);
    }
  }

  private treeKinds(systemTrees: Iterable<TreeId>): Map<TreeId, TreeKindName> {
    const kinds = new Map<TreeId, TreeKindName>([CATALOG, ...systemTrees].map((tree) => [tree, "plain"]));
    for (const { records, indexes } of this.dataset.collections) {
      kinds.set(records, "records");
      for (const { tree } of indexes) kinds.set(tree, "plain");
    }
    return kinds;
  }

  private *copy(tree: TreeId, keeps?: Filter, from = ""): Operations {
    const read = (key: string): TreeEntry[] => this.dataset.view.readEntries(tree, key, false, SLICE_ENTRIES);
    for (let page = read(from); page.length > 0; page = read(`${page[page.length - 1].key}\0`)) {
      yield puts(tree, keeps ? page.filter(keeps) : page);
    }
  }

  private *copyCollection(collection: Collection): Operations {
    const orphans = yield* this.findOrphans(collection);
    const byKey: Filter | undefined = orphans && (({ key }) => !orphans.has(recordKeyIn(key)));
    const byValue: Filter | undefined = orphans && (({ value }) => !orphans.has(readRecordKey(value)));
    yield* this.copy(collection.records, byKey);
    for (const { tree, definition } of collection.indexes) yield* this.copy(tree, definition.unique ? byValue : byKey);
  }

  private *findOrphans(collection: Collection): Operations<RecordSet | undefined> {
    const { dataset } = this;
    const ranges = this.orphaned.get(collection.ns);
    if (!ranges) return undefined;
    const orphans = new RecordSet(dataset.view, collection.records);
    for (const range of ranges) {
      const reader = new RangeScan(dataset, collection, new Range(range), { kind: "recordIds" });
      try {
        while (!reader.scan.isDone) {
          for (const recordKey of reader.run(SLICE_ENTRIES).recordKeys) orphans.add(recordKey);
          yield NOTHING;
        }
      } finally {
        reader.close();
      }
    }
    return orphans;
  }

  /** The last entry that is left out becomes a no-op of the same time, so that the members keep their place. */
  private *copyOplog(records: TreeId): Operations {
    const cut = yield* this.findCut(records);
    if (!cut) return yield* this.copy(records);
    const noop = new Map([...doc({ op: "n", ns: "", o: { msg: "backup" } }), ...decode(cut.value, 0, TIME_FIELDS)]);
    yield puts(records, [{ key: cut.key, value: encode(noop) }]);
    yield* this.copy(records, undefined, `${cut.key}\0`);
  }

  /** Finds the newest entry that must be left out. The first one of all is a note, which can always stay. */
  private *findCut(records: TreeId): Operations<TreeEntry | undefined> {
    const first = treeKeyOf(nthRecord(1));
    const hidesInserts = this.orphaned.size > 0 || this.emptied.size > 0;
    const read = (before: string): TreeEntry[] => this.dataset.view.readEntries(records, before, true, SLICE_ENTRIES);
    for (let page = read(AFTER_ALL_KEYS); page.length > 0; page = read(page[page.length - 1].key)) {
      const cut = page.find(({ key, value }) => key !== first && (hidesInserts || !onlyAdds(value)));
      if (cut) return cut;
      yield NOTHING;
    }
    return undefined;
  }
}
