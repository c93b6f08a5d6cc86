// A sorted read that outlives its server cursor.
//
// `_id` is added to the sort, so the order is total and the last document given says exactly where to go on. The new
// query asks for what sorts after it. Comparison operators look only within one BSON type, so the types that sort
// later are asked for by name. A sort on an array has no such "after", and is refused.
import type { Readable } from "node:stream";
import type { Document } from "bson";
import { decode } from "../../../base/decode.ts";
import { ErrorCategory, ErrorCode } from "../../../base/error-codes.ts";
import { BsonType, type Doc, isDoc, isNumeric, toNumber, typeOf, type Value } from "../../../base/values.ts";
import { type FindOptions, projectionDoc, sortDoc } from "../call-options.ts";
import { type BSONSerializeOptions, DEFAULT_BSON_OPTIONS, inheritBsonOptions } from "../codec/bson-options.ts";
import { decodeObject, docToObject, fromValue } from "../codec/decoder.ts";
import { hasErrorCode, invalidArgument, MongoAPIError, MongoError } from "../errors.ts";
import { backOff } from "../limits.ts";
import { readableOf } from "../streams.ts";

interface Source {
  next(): Promise<unknown>;
  close(): Promise<void>;
}

const NETWORK_ERRORS = ["MongoNetworkError", "MongoNetworkTimeoutError", "MongoPoolClearedError"];
/** After this many failures with no document between them, the caller gets the error. */
const MAX_ATTEMPTS = 30;
const EXACT_TYPES: BSONSerializeOptions = { promoteValues: false, bsonRegExp: true };

/** BSON types in the order in which they sort. Those of one row compare with each other. */
const TYPE_ORDER = [
  ["minKey"],
  ["null"],
  ["double", "int", "long", "decimal"],
  ["string", "symbol"],
  ["object"],
  ["binData"],
  ["objectId"],
  ["bool"],
  ["date"],
  ["timestamp"],
  ["regex"],
  ["dbPointer"],
  ["javascript"],
  ["javascriptWithScope"],
  ["maxKey"],
] as const;
const NULL_RANK = 1;
const NUMBER_RANK = 2;

export class ResumableCursor<T = Document> {
  /** How often the read has been started again. */
  resumeCount = 0;
  closed = false;
  private readonly sort: Doc;
  private readonly bson: BSONSerializeOptions;
  private readonly projection: Document | undefined;
  /** Paths that are read only to resume by, and are taken out of each document. */
  private readonly hidden: string[][] = [];
  private readonly fields: Set<string>;
  private source: Source | undefined;
  private last: Value[] | undefined;
  private given = 0;
  private queue: Promise<unknown> = Promise.resolve();

  /** @internal */
  constructor(
    private readonly find: (filter: Document, options: FindOptions) => Source,
    private readonly filter: Document,
    private readonly options: FindOptions,
    private readonly transform?: (document: Document) => unknown,
  ) {
    for (const name of ["tailable", "returnKey", "explain", "singleBatch"] as const) {
      if (options[name]) invalidArgument(`A resumable cursor cannot use the option "${name}"`);
    }
    this.sort = sortDoc(options.sort ?? {});
    if (this.sort.has("$natural") || [...this.sort.values()].some(isDoc)) {
      invalidArgument("A resumable cursor must sort by fields, not by $natural or $meta");
    }
    if (!this.sort.has("_id")) this.sort.set("_id", [...this.sort.values()].at(-1) ?? 1);
    this.fields = new Set(Array.from(this.sort.keys(), (path) => path.split(".")[0]));
    this.bson = inheritBsonOptions(DEFAULT_BSON_OPTIONS, options);
    this.projection = options.projection && this.widen(projectionDoc(options.projection, this.bson));
  }

  /** Returns the projection, changed so that it keeps every sort field. */
  private widen(projection: Doc): Document {
    const keeps = (value: Value): boolean => value === true || (isNumeric(value) && toNumber(value) !== 0);
    const drops = (value: Value): boolean => value === false || (isNumeric(value) && toNumber(value) === 0);
    const isNeutral = (value: Value): boolean => isDoc(value) && (value.has("$slice") || value.has("$meta"));
    const named = [...projection].filter(([path]) => path !== "_id" || projection.size === 1);
    const includes = named.some(([, value]) => !drops(value) && !isNeutral(value));
    for (const path of this.sort.keys()) {
      const overlaps = (other: string): boolean => `${path}.`.startsWith(`${other}.`) || other.startsWith(`${path}.`);
      const clashes = [...projection].filter(([other]) => overlaps(other));
      for (const [other, value] of clashes) {
        if (drops(value)) {
          projection.delete(other);
          this.hidden.push(other.split("."));
        } else if (!keeps(value) || other.length > path.length) {
          invalidArgument(`A resumable cursor sorts by "${path}", so its projection cannot reshape "${other}"`);
        }
      }
      if (includes && clashes.length === 0 && !overlaps("_id")) {
        this.hidden.push(unkeptPrefix(path, [...projection.keys()]));
        projection.set(path, 1);
      }
    }
    return docToObject(projection, EXACT_TYPES);
  }

  next(): Promise<T | null> {
    const result = this.queue.then(() => this.read());
    this.queue = result.catch(() => this.close());
    return result;
  }

  private async read(): Promise<T | null> {
    for (let attempt = 0; !this.closed; attempt++) {
      let bytes: Buffer | null = null;
      try {
        if (!this.options.limit || this.given < Math.abs(this.options.limit)) {
          this.source ??= this.open();
          bytes = (await this.source.next()) as Buffer | null;
        }
      } catch (error) {
        if (attempt === MAX_ATTEMPTS || !isResumable(error) || this.options.session?.inTransaction()) throw error;
        this.source = undefined;
        this.resumeCount++;
        await backOff(attempt);
        continue;
      }
      if (bytes) return this.give(bytes);
      await this.close();
    }
    return null;
  }

  private open(): Source {
    const { filter, options, last, given, projection } = this;
    const sort = this.sort as Map<string, 1 | -1>;
    const own = { ...options, sort, projection, raw: true, limit: options.limit && Math.abs(options.limit) - given };
    if (!last) return this.find(filter, own);
    return this.find({ $and: [filter, sortsAfter([...sort], last)] }, { ...own, skip: undefined });
  }

  private give(bytes: Buffer): T {
    const keys = decode(bytes, 0, this.fields);
    this.last = Array.from(this.sort.keys(), (path) => sortValue(keys, path));
    this.given++;
    const document = this.hidden.length ? this.withoutHidden(decode(bytes)) : decodeObject(bytes, 0, this.bson);
    return (this.transform ? this.transform(document) : document) as T;
  }

  private withoutHidden(document: Doc): Document {
    for (const parts of this.hidden) {
      let parent: Value | undefined = document;
      for (const part of parts.slice(0, -1)) parent = isDoc(parent) ? parent.get(part) : undefined;
      if (isDoc(parent)) parent.delete(parts[parts.length - 1]);
    }
    return docToObject(document, this.bson);
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T, void, void> {
    try {
      for (let document = await this.next(); document !== null; document = await this.next()) yield document;
    } finally {
      await this.close();
    }
  }

  async toArray(): Promise<T[]> {
    const documents: T[] = [];
    for await (const document of this) documents.push(document);
    return documents;
  }

  stream(): Readable & AsyncIterable<T> {
    return readableOf(this);
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.source?.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

function isResumable(error: unknown): boolean {
  return (
    hasErrorCode(error, ErrorCode.QueryPlanKilled, ...ErrorCategory.cursorLost) ||
    (error instanceof MongoError && NETWORK_ERRORS.includes(error.name))
  );
}

/** Returns the shortest start of `path` under which none of the `kept` paths lies. */
function unkeptPrefix(path: string, kept: string[]): string[] {
  const parts = path.split(".");
  let length = 1;
  while (kept.some((other) => other.startsWith(`${parts.slice(0, length).join(".")}.`))) length++;
  return parts.slice(0, length);
}

function sortValue(document: Doc, path: string): Value {
  let value: Value | undefined = document;
  for (const part of path.split(".")) {
    value = isDoc(value) ? value.get(part) : undefined;
    if (Array.isArray(value)) throw new MongoAPIError(`A resumable cursor cannot sort by "${path}": it holds an array`);
  }
  if (value !== undefined && (typeOf(value) === BsonType.regex || typeOf(value) === BsonType.undefined)) {
    throw new MongoAPIError(`A resumable cursor cannot sort by "${path}": it holds a value that has no range`);
  }
  return value ?? null;
}

/** The filter for what comes after a document with these sort values. */
function sortsAfter(sort: [string, number][], values: Value[]): Document {
  const ties: Document[] = [];
  const branches: Document[] = [];
  for (const [i, [path, direction]] of sort.entries()) {
    for (const condition of conditionsBeyond(values[i], direction))
      branches.push({ $and: [...ties, { [path]: condition }] });
    ties.push({ [path]: { $eq: fromValue(values[i], EXACT_TYPES) } });
  }
  return branches.length ? { $or: branches } : { _id: { $in: [] } };
}

function conditionsBeyond(value: Value, direction: number): Document[] {
  const rank = TYPE_ORDER.findIndex((names) => names.some((name) => BsonType[name] === typeOf(value)));
  const types = (direction > 0 ? TYPE_ORDER.slice(rank + 1) : TYPE_ORDER.slice(0, rank)).flat();
  const conditions: Document[] = types.length ? [{ $type: types }] : [];
  // A missing field sorts as null, but has no type.
  if (types.includes("null")) conditions.push({ $eq: null });
  if (rank <= NULL_RANK || rank === TYPE_ORDER.length - 1) return conditions;
  // NaN sorts before every number, but compares with none.
  if (isNumeric(value) && Number.isNaN(toNumber(value))) {
    return direction > 0 ? [...conditions, { $gte: Number.NEGATIVE_INFINITY }] : conditions;
  }
  if (rank === NUMBER_RANK && direction < 0) conditions.push({ $eq: Number.NaN });
  return [...conditions, { [direction > 0 ? "$gt" : "$lt"]: fromValue(value, EXACT_TYPES) }];
}
