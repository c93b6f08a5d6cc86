// The oplog's command entries: what a change to the catalog is called there.
import { valuesEqual } from "../../base/compare.ts";
import { type Doc, doc, type Value } from "../../base/values.ts";
import type { Collection, StoredIndex } from "../../shard/data/collection.ts";

export interface OplogCommand {
  readonly o: Doc;
  readonly o2?: Doc;
}

function shortNameOf({ ns }: Collection): string {
  return ns.slice(ns.indexOf(".") + 1);
}

function named(command: string, collection: Collection, fields: Iterable<[string, Value]> = []): Doc {
  return new Map([[command, shortNameOf(collection)], ...fields]);
}

export function describeCreation(collection: Collection): OplogCommand[] {
  const [idIndex, ...others] = collection.indexes;
  const o = named("create", collection, collection.options);
  if (idIndex) o.set("idIndex", idIndex.definition.spec);
  return [{ o }, ...others.map((index) => describeNewIndex(collection, index))];
}

export function describeDrop(collection: Collection): OplogCommand[] {
  return [{ o: named("drop", collection) }];
}

export function describeRename(before: Collection, after: Collection, target: Collection | undefined): OplogCommand[] {
  return [{ o: doc({ renameCollection: before.ns, to: after.ns, stayTemp: false, dropTarget: target?.uuid }) }];
}

/** Beside MongoDB's fields, the `o2` of a `collMod` has the whole new options or index, which members apply. */
export function describeChange(before: Collection, after: Collection): OplogCommand[] {
  const sameIn = ({ indexes }: Collection, { runtime }: StoredIndex): StoredIndex | undefined =>
    indexes.find((index) => index.runtime === runtime);
  const entries: OplogCommand[] = [];
  for (const index of before.indexes) {
    const { name, spec } = index.definition;
    const now = sameIn(after, index)?.definition.spec;
    if (!now) entries.push({ o: named("dropIndexes", before, [["index", name]]), o2: spec });
    else if (!valuesEqual(spec, now)) {
      const changed = changedFields(spec, now);
      if (spec.has("hidden") && !now.has("hidden")) changed.set("hidden", false);
      const old = new Map([...changed.keys()].map((field) => [field, spec.get(field) ?? false]));
      const o2 = doc({ collectionOptions_old: optionsOf(before), indexOptions_old: old, indexSpec: now });
      entries.push({ o: named("collMod", after, [["index", new Map([["name", name], ...changed])]]), o2 });
    }
  }
  if (!valuesEqual(before.options, after.options)) {
    const o2 = doc({ collectionOptions_old: optionsOf(before), collectionOptions: after.options });
    const changed = changedFields(before.options, after.options);
    if (before.keepsImages && !after.keepsImages) changed.set("changeStreamPreAndPostImages", doc({ enabled: false }));
    entries.push({ o: named("collMod", after, changed), o2 });
  }
  for (const index of after.indexes) if (!sameIn(before, index)) entries.push(describeNewIndex(after, index));
  return entries;
}

function describeNewIndex(collection: Collection, { definition }: StoredIndex): OplogCommand {
  return { o: named("createIndexes", collection, definition.spec) };
}

function optionsOf({ uuid, options }: Collection): Doc {
  return new Map([["uuid", uuid], ...options]);
}

function changedFields(before: Doc, after: Doc): Doc {
  return new Map([...after].filter(([name, value]) => !before.has(name) || !valuesEqual(before.get(name), value)));
}
