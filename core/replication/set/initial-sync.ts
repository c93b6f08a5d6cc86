// Copies a snapshot of another member, tree by tree. The copy takes the place of the member's own data in one journal
// record at the end, so a crash on the way leaves it all that it had, and its vote means what it meant.
import type { TreeId } from "../../../bindings/engine/view.ts";
import { DatabaseError } from "../../base/errors.ts";
import {
  type CollectionEntry,
  CollectionRuntime,
  IndexRuntime,
  type StoredIndex,
} from "../../shard/data/collection.ts";
import type { Dataset } from "../../shard/data/dataset.ts";
import type { Steps } from "../../shard/job.ts";
import { OPLOG_NS } from "../oplog/oplog.ts";
import { isReplicated } from "../oplog/recorder.ts";
import { STATEMENTS_TREE } from "../statements.ts";
import { OWN_WORK } from "./applier.ts";
import type { Replica } from "./replica.ts";

function isCopied({ ns }: CollectionEntry): boolean {
  return isReplicated(ns) || ns === OPLOG_NS;
}

/** Ends the reads of data that is about to be replaced. */
export function forgetReads(replica: Replica): void {
  replica.member.stopWork(new DatabaseError("InterruptedDueToReplStateChange", "The member is changing its data"));
  replica.snapshots.clear();
}

export function* copyMember(replica: Replica, source: Replica): Steps<void> {
  const { member, config } = replica;
  const { dataset } = member;
  const copy = new Copy(source.member.dataset.snapshot(), dataset);
  try {
    const entries: CollectionEntry[] = [];
    for (const collection of [...copy.from.collections].filter(isCopied)) {
      entries.push(yield* copy.collection(collection, config.buildIndexes));
    }
    const theirs = copy.from.systemTree(STATEMENTS_TREE);
    const statements = theirs === undefined ? undefined : yield* copy.tree(theirs, "plain");
    replica.snapshots.clear();
    for (const own of [...dataset.collections].filter(isCopied)) dataset.drop(own, OWN_WORK);
    for (const tree of copy.unfinished.splice(0)) dataset.finishTree(tree);
    for (const entry of entries) dataset.define(undefined, entry);
    dataset.setSystemTree(STATEMENTS_TREE, statements);
    replica.logged.log.statements.reload();
    replica.oplog.archive.clear();
    replica.oplog.reload();
    replica.initialSyncs++;
    replica.isDamaged = false;
    replica.saveState();
    member.logger.info("INITSYNC", 21163, "Initial sync done", { source: source.id });
  } finally {
    copy.end();
  }
}

class Copy {
  readonly unfinished: TreeId[] = [];

  constructor(
    readonly from: Dataset,
    private readonly to: Dataset,
  ) {}

  *collection(original: CollectionEntry, buildsIndexes: boolean): Steps<CollectionEntry> {
    const records = yield* this.tree(original.records, "records");
    const indexes: StoredIndex[] = [];
    for (const index of buildsIndexes ? original.indexes : original.indexes.slice(0, 1)) {
      indexes.push({ ...index, tree: yield* this.tree(index.tree, "plain"), runtime: new IndexRuntime() });
    }
    return { ...original, records, indexes, runtime: new CollectionRuntime() };
  }

  *tree(original: TreeId, kind: "plain" | "records"): Steps<TreeId> {
    const tree = this.to.createUnfinishedTree(kind);
    this.unfinished.push(tree);
    for (let from = ""; ; yield this.to.store.backlog) {
      const page = this.from.view.readEntries(original, from);
      if (page.length === 0) return tree;
      for (const { key, value } of page) this.to.view.put(tree, key, value);
      from = `${page[page.length - 1].key}\0`;
    }
  }

  end(): void {
    this.from.release();
    if (!this.to.store.writeRefusal) for (const tree of this.unfinished) this.to.dropUnfinishedTree(tree);
  }
}
