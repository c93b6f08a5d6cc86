// The collections of one view of a store: the main one, a snapshot or a branch.
//
// Tree 0 is the catalog. Under "c" and a UUID it has each collection's entry, as BSON. Under "t" it lists the trees
// of index builds that have not finished, which are dropped if a crash leaves them behind. Under "s" it names
// the trees that belong to no collection.
import type { Store } from "../../../bindings/engine/store.ts";
import type { TreeId, View } from "../../../bindings/engine/view.ts";
import { decode } from "../../base/decode.ts";
import { encode } from "../../base/encode.ts";
import { assert, fail } from "../../base/errors.ts";
import { Collection, type CollectionEntry, readStoredForm, storedForm } from "./collection.ts";
import type { Guard } from "./guard.ts";
import type { Observer, Origin } from "./observer.ts";

export const CATALOG: TreeId = 0;
export const COLLECTION_PREFIX = "c";
export const UNFINISHED_PREFIX = "t";
export const SYSTEM_PREFIX = "s";
const NOTHING = new Uint8Array(0);

function catalogKey({ uuid }: CollectionEntry): string {
  return COLLECTION_PREFIX + Buffer.from(uuid.value()).toString("latin1");
}

export class Dataset {
  readonly observers = new Set<Observer>();
  guard: Guard | undefined;
  /** This is true while a fork has the same map, which must then be copied before it is changed. */
  private isMapShared = false;

  private constructor(
    readonly store: Store,
    readonly view: View,
    private byName: Map<string, Collection>,
    private readonly parent?: Dataset,
  ) {}

  static open(store: Store): Dataset {
    const view = store.main;
    if (!view.hasTree(CATALOG)) view.createTree("plain");
    const dataset = new Dataset(store, view, new Map());
    for (const { key, value } of view.entries(CATALOG)) {
      if (key.startsWith(UNFINISHED_PREFIX)) dataset.dropUnfinishedTree(Number(key.slice(1)));
      if (!key.startsWith(COLLECTION_PREFIX)) continue;
      const collection = new Collection(view.engine, readStoredForm(decode(value)));
      dataset.byName.set(collection.ns, collection);
    }
    store.commit();
    return dataset;
  }

  /** Makes the changes so far one atomic step. A branch has nothing to commit to. */
  readonly commit = (): void => {
    if (!this.parent) this.store.commit();
  };

  get collections(): Iterable<Collection> {
    return this.byName.values();
  }

  find(ns: string): Collection | undefined {
    return this.byName.get(ns);
  }

  require(ns: string): Collection {
    return this.byName.get(ns) ?? fail("NamespaceNotFound", `ns not found: ${ns}`);
  }

  /** Returns the collection's present description. Work that pauses asks for it again each time. */
  current(collection: Collection): Collection {
    const present = this.byName.get(collection.ns);
    if (present?.runtime === collection.runtime) return present;
    return fail("QueryPlanKilled", `The collection ${collection.ns} was dropped or renamed`);
  }

  /** Returns a read-only snapshot, which the caller must release. */
  snapshot(): Dataset {
    return this.fork(this.store.snapshot());
  }

  /** Returns a private branch. No one else sees its writes, and they end when the caller releases it. */
  branch(): Dataset {
    return this.fork(this.store.branch());
  }

  /** Returns a branch that `publish` can make this dataset's content. The caller must release it, even after that. */
  stage(): Dataset {
    return this.fork(this.store.stage());
  }

  /** Commits a stage's changes and its catalog. See `Store.publish`. */
  publish(stage: Dataset): Promise<void> | undefined {
    assert(stage.parent === this, "a stage is published where it was forked");
    stage.view.checkWritable();
    this.byName = stage.byName;
    return this.store.publish(stage.view);
  }

  release(): void {
    this.view.release();
    if (this.byName === this.parent?.byName) return;
    for (const collection of this.byName.values()) {
      if (this.parent?.find(collection.ns) !== collection) collection.table.release();
    }
  }

  /** Adds an entry, or replaces `before` with it. Without an origin, observers are not told. */
  define(before: Collection | undefined, entry: CollectionEntry, origin?: Origin): Collection {
    assert(before?.ns === entry.ns || !this.byName.has(entry.ns), "no two collections have one name");
    const after = new Collection(this.view.engine, entry);
    this.view.put(CATALOG, catalogKey(entry), encode(storedForm(entry)));
    this.swap(before, after, origin);
    return after;
  }

  drop(collection: Collection, origin: Origin): void {
    // The ids of trees are used again, so an outdated description could name another collection's.
    assert(this.find(collection.ns) === collection, "a collection is dropped by its present description");
    this.view.remove(CATALOG, catalogKey(collection));
    for (const tree of [collection.records, ...collection.indexes.map((index) => index.tree)]) this.view.dropTree(tree);
    this.swap(collection, undefined, origin);
    for (const wake of collection.runtime.waiters) wake();
  }

  systemTree(name: string): TreeId | undefined {
    return this.view.get(CATALOG, SYSTEM_PREFIX + name)?.readUInt32LE(0);
  }

  systemTrees(): Map<string, TreeId> {
    const entries = [...this.view.entries(CATALOG, SYSTEM_PREFIX)].filter(({ key }) => key.startsWith(SYSTEM_PREFIX));
    return new Map(entries.map(({ key, value }) => [key.slice(1), value.readUInt32LE(0)]));
  }

  /** Names a tree that belongs to no collection, and drops the tree that had the name before. */
  setSystemTree(name: string, tree = this.view.createTree("plain")): TreeId {
    const former = this.systemTree(name);
    if (former !== undefined) this.view.dropTree(former);
    const id = Buffer.alloc(4);
    id.writeUInt32LE(tree);
    this.view.put(CATALOG, SYSTEM_PREFIX + name, id);
    return tree;
  }

  /** Returns a new tree that no collection has yet. Either `finishTree` or `dropUnfinishedTree` must follow. */
  createUnfinishedTree(kind: "plain" | "records" = "plain"): TreeId {
    const tree = this.view.createTree(kind);
    this.view.put(CATALOG, UNFINISHED_PREFIX + tree, NOTHING);
    return tree;
  }

  finishTree(tree: TreeId): void {
    this.view.remove(CATALOG, UNFINISHED_PREFIX + tree);
  }

  dropUnfinishedTree(tree: TreeId): void {
    if (this.view.remove(CATALOG, UNFINISHED_PREFIX + tree)) this.view.dropTree(tree);
  }

  private fork(view: View): Dataset {
    const fork = new Dataset(this.store, view, this.byName, this);
    fork.isMapShared = true;
    this.isMapShared = true;
    return fork;
  }

  private swap(before: Collection | undefined, after: Collection | undefined, origin: Origin | undefined): void {
    if (this.isMapShared) this.byName = new Map(this.byName);
    this.isMapShared = false;
    if (before && before.ns !== after?.ns) this.byName.delete(before.ns);
    if (after) this.byName.set(after.ns, after);
    before?.table.release();
    before?.runtime.plans.clear();
    if (origin) for (const observer of this.observers) observer.redefined?.(before, after, origin);
  }
}
