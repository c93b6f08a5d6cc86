// A shard key, and the sorting of documents by the chunks that it puts them in.
import { kernel } from "../../bindings/engine/kernel.ts";
import { describeBounds } from "../../bindings/engine/programs.ts";
import { type Batch, EMPTY_BATCH } from "../base/batch.ts";
import { readInt32 } from "../base/decode.ts";
import { BsonWriter } from "../base/encode.ts";
import { fail } from "../base/errors.ts";
import { AFTER, encodeKey, hashValue, type Key, type KeyRange } from "../base/keys.ts";
import { borrowBytes } from "../base/spare-bytes.ts";
import { type Doc, isDoc, isNumeric, isTruthy, MaxKey, toNumber, typeOf, type Value } from "../base/values.ts";
import { firstPart, splitPath } from "../query/paths.ts";

export interface ShardKeyField {
  readonly path: string;
  readonly hashed: boolean;
}

export class ShardKey {
  readonly fields: readonly ShardKeyField[];
  readonly topLevelFields: ReadonlySet<string>;

  constructor(readonly pattern: Doc) {
    this.fields = Array.from(pattern, ([path, kind]) => ({ path, hashed: kind === "hashed" }));
    this.topLevelFields = new Set(Array.from(pattern.keys(), firstPart));
  }

  /** A bound has a value for each path, in order, and a hashed field's is its hash. */
  keyOfBound(bound: Doc): Key {
    let key = "";
    for (const value of bound.values()) key += encodeKey(value);
    return key;
  }

  /** A `max` of all MaxKey takes that key in. */
  rangeOf(min: Doc, max: Doc): KeyRange {
    const isLast = [...max.values()].every((value) => value instanceof MaxKey);
    return { low: this.keyOfBound(min), high: isLast ? AFTER : this.keyOfBound(max) };
  }

  boundOf(document: Doc): Doc {
    return new Map(
      this.fields.map(({ path, hashed }) => {
        const value = keyValueAt(document, path);
        return [path, hashed ? hashValue(value) : value];
      }),
    );
  }

  keyOf(document: Doc): Key {
    return this.keyOfBound(this.boundOf(document));
  }

  /** Returns whether the index starts with this key, and has every document under its plain value. */
  isServedBy(indexSpec: Doc): boolean {
    if (isTruthy(indexSpec.get("sparse")) || indexSpec.has("partialFilterExpression")) return false;
    if (indexSpec.has("collation")) return false;
    const entries = [...(indexSpec.get("key") as Doc)];
    if (entries.some(([path, kind]) => path.endsWith("$**") || (typeof kind === "string" && kind !== "hashed")))
      return false;
    return this.fields.every(({ path, hashed }, i) => {
      const [indexPath, kind] = entries[i] ?? [];
      return indexPath === path && (hashed ? kind === "hashed" : isNumeric(kind) && toNumber(kind) > 0);
    });
  }
}

/** Returns the key's value at the path, or null if it is missing. Throws if the path meets an array. */
function keyValueAt(document: Doc, path: string): Value {
  let value: Value | undefined = document;
  for (const part of splitPath(path)) {
    value = isDoc(value) ? value.get(part) : undefined;
    if (Array.isArray(value)) {
      fail("ShardKeyNotFound", `Shard key cannot contain array values or array descendants, as '${path}' does`);
    }
  }
  return value ?? null;
}

const valueWriter = new BsonWriter();

/** Tells the owners of documents without decoding them. */
export class Partitioner {
  private readonly bounds: Buffer;
  /** Neighbouring chunks of one owner count as one. */
  private readonly owners: readonly number[];

  constructor(key: ShardKey, lowKeys: readonly Key[], owners: readonly number[]) {
    const startsRun = (_: unknown, i: number): boolean => i === 0 || owners[i] !== owners[i - 1];
    this.bounds = describeBounds(key.fields, lowKeys.filter(startsRun).slice(1));
    this.owners = owners.filter(startsRun);
  }

  /** Returns each document's owner, or -1 for a document whose key path meets an array. */
  ownersOf(documents: Batch): Int32Array {
    const places = kernel().placeDocuments(this.bounds, documents.bytes);
    for (let i = 0; i < places.length; i++) if (places[i] >= 0) places[i] = this.owners[places[i]];
    return places;
  }

  /** Returns the owner of a value of the shard key, which must have only one field. */
  ownerOfValue(value: Value): number {
    const type = typeOf(value);
    valueWriter.reset().value(type, value);
    return this.owners[kernel().placeValue(this.bounds, type, valueWriter.bytes, valueWriter.length)];
  }
}

/** Returns each owner's documents, in order and in one buffer. Those with a negative owner are left out. */
export function gatherByOwner({ bytes, count }: Batch, owners: ArrayLike<number>, ownerCount: number): Batch[] {
  const sizes = new Array<number>(ownerCount).fill(0);
  const counts = new Array<number>(ownerCount).fill(0);
  const offsets = new Int32Array(count).fill(-1);
  for (let i = 0, at = 0; i < count; i++, at += readInt32(bytes, at)) {
    if (owners[i] < 0) continue;
    offsets[i] = sizes[owners[i]];
    sizes[owners[i]] += readInt32(bytes, at);
    counts[owners[i]]++;
  }
  const starts = [0];
  for (const [owner, size] of sizes.entries()) starts.push(starts[owner] + size);
  for (let i = 0; i < count; i++) if (owners[i] >= 0) offsets[i] += starts[owners[i]];
  const arranged = kernel().arrange(bytes, offsets, starts[ownerCount], borrowBytes);
  return counts.map((own, owner) =>
    own === 0 ? EMPTY_BATCH : { bytes: arranged.subarray(starts[owner], starts[owner + 1]), count: own },
  );
}
