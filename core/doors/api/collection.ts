// The driver's `Collection`. Each method makes a command, or finds its prepared one, and shapes the reply.
import type { Document } from "bson";
import { decode } from "../../base/decode.ts";
import { ErrorCode } from "../../base/error-codes.ts";
import { type MaybePromise, repeat } from "../../base/pace.ts";
import type { Reply } from "../../base/request.ts";
import { type Doc, doc, type Value } from "../../base/values.ts";
import { FILTER } from "../../query/prepared/parameters.ts";
import {
  type AggregateOptions,
  type BulkWriteOptions,
  type CountOptions,
  type CursorOptions,
  commandBody,
  copyOptions,
  type DeleteOptions,
  type FindOneAndDeleteOptions,
  type FindOneAndReplaceOptions,
  type FindOneAndUpdateOptions,
  type FindOptions,
  type InsertOneOptions,
  type OperationOptions,
  type QueryOptions,
  type RenameOptions,
  type ReplaceOptions,
  type UpdateOptions,
} from "./call-options.ts";
import type { BSONSerializeOptions } from "./codec/bson-options.ts";
import { decodeObject, docToObject, fromValue } from "./codec/decoder.ts";
import { encodeObjects } from "./codec/encoder.ts";
import { toValue } from "./codec/to-value.ts";
import { AggregationCursor, COUNT_DOCUMENTS } from "./cursor/aggregation-cursor.ts";
import type { ChangeStreamDocument } from "./cursor/change-events.ts";
import { ChangeStream, type ChangeStreamOptions } from "./cursor/change-stream.ts";
import { CommandCursor } from "./cursor/command-cursor.ts";
import { FIND_ONE, FindCursor } from "./cursor/find-cursor.ts";
import { hasErrorCode, invalidArgument, MongoAPIError } from "./errors.ts";
import { isAcknowledged } from "./executor.ts";
import {
  type CreateIndexesOptions,
  compactIndexes,
  type IndexDescription,
  type IndexDescriptionCompact,
  type IndexDescriptionInfo,
  type IndexSpecification,
  indexKeys,
  indexSpec,
} from "./indexes.ts";
import type { Method } from "./prepared-calls.ts";
import { checkWrite, checkWriteConcern, countIn, replyToObject } from "./replies.ts";
import type { Scope } from "./scope.ts";
import { type ShardDistribution, shardDistribution } from "./shell/distribution.ts";
import type {
  DeleteResult,
  Filter,
  Flatten,
  InferIdType,
  InsertManyResult,
  InsertOneResult,
  ModifyResult,
  OptionalUnlessRequiredId,
  UpdateFilter,
  UpdateResult,
  WithId,
  WithoutId,
} from "./types.ts";
import { type AnyBulkWriteOperation, insertAll, writeAll } from "./write/bulk.ts";
import { BulkOperation } from "./write/bulk-builder.ts";
import type { BulkWriteResult } from "./write/bulk-result.ts";
import {
  DELETE_MANY,
  DELETE_ONE,
  ensureId,
  FIND_ONE_AND_DELETE,
  FIND_ONE_AND_REPLACE,
  FIND_ONE_AND_UPDATE,
  INSERT_ONE,
  REPLACE_ONE,
  selector,
  UPDATE_MANY,
  UPDATE_ONE,
} from "./write/statements.ts";

type Update<T> = UpdateFilter<T> | Document[];
/** What `findOneAnd…` gives with these options. */
type Modified<T, Options> = Options extends { includeResultMetadata: true } ? ModifyResult<T> : WithId<T> | null;

/**
 * Names the types of `Db.client` and `Collection.db`. A parent imports its child, so it adds itself here. A type
 * parameter would also avoid the cycle, but would show in every type that an application infers or declares.
 */
// biome-ignore lint/suspicious/noEmptyInterface: db.ts and client.ts add the members.
export interface Parents {}

type DistinctOptions = QueryOptions & { readonly key: string };

const DISTINCT: Method<DistinctOptions> = {
  name: "distinct",
  kind: "read",
  selection: FILTER,
  command({ target, selection, options, bson }) {
    const body = doc({ distinct: target, key: options?.key, query: selector(selection, bson) });
    return copyOptions(body, options, ["collation", "hint"], bson);
  },
};

const ESTIMATED_COUNT: Method = {
  name: "estimatedCount",
  kind: "read",
  command: ({ target }) => commandBody("count", target),
};

/** So many of the values of `distinct` are decoded between two looks at the time. */
const DISTINCT_SLICE_VALUES = 256;

export class Collection<T extends Document = Document> {
  readonly namespace: string;
  private readonly site = { slot: 0 };

  /** @internal */
  constructor(
    readonly db: Parents["db"],
    readonly collectionName: string,
    private readonly scope: Scope,
  ) {
    if (typeof collectionName !== "string") invalidArgument("Collection name must be a string");
    this.namespace = `${scope.db}.${collectionName}`;
  }

  get dbName(): string {
    return this.scope.db;
  }

  get bsonOptions(): BSONSerializeOptions {
    return { ...this.scope.bson };
  }

  async insertOne(document: OptionalUnlessRequiredId<T>, options?: InsertOneOptions): Promise<InsertOneResult<T>> {
    const scope = this.scope.with(options);
    const insertedId = ensureId(document, scope.settings) as InferIdType<T>;
    const encoded = encodeObjects([document], scope.bson);
    const reply = scope.call(INSERT_ONE, this.collectionName, document, undefined, encoded);
    checkWrite(reply instanceof Promise ? await reply : reply);
    return { acknowledged: isAcknowledged(scope.settings), insertedId };
  }

  async insertMany(
    documents: ReadonlyArray<OptionalUnlessRequiredId<T>>,
    options?: BulkWriteOptions,
  ): Promise<InsertManyResult<T>> {
    if (!Array.isArray(documents)) invalidArgument('Argument "docs" must be an array');
    if (documents.includes(undefined) || documents.includes(null)) {
      invalidArgument("Collection.insertMany() cannot be called with an array that has null/undefined values");
    }
    const scope = this.scope.with(options);
    const { insertedCount, insertedIds } = await insertAll(scope, this.collectionName, documents);
    return { acknowledged: isAcknowledged(scope.settings), insertedCount, insertedIds };
  }

  async bulkWrite(
    operations: ReadonlyArray<AnyBulkWriteOperation<T>>,
    options?: BulkWriteOptions,
  ): Promise<BulkWriteResult> {
    if (!Array.isArray(operations)) invalidArgument('Argument "operations" must be an array of documents');
    return writeAll(this.scope.with(options), this.collectionName, operations);
  }

  initializeOrderedBulkOp(options?: BulkWriteOptions): BulkOperation {
    return new BulkOperation(this.scope, this.collectionName, true, options);
  }

  initializeUnorderedBulkOp(options?: BulkWriteOptions): BulkOperation {
    return new BulkOperation(this.scope, this.collectionName, false, options);
  }

  async updateOne(filter: Filter<T>, update: Update<T>, options?: UpdateOptions): Promise<UpdateResult<T>> {
    return this.write(UPDATE_ONE, filter, update, options, updateResult<T>);
  }

  async updateMany(filter: Filter<T>, update: Update<T>, options?: UpdateOptions): Promise<UpdateResult<T>> {
    return this.write(UPDATE_MANY, filter, update, options, updateResult<T>);
  }

  async replaceOne(filter: Filter<T>, document: WithoutId<T>, options?: ReplaceOptions): Promise<UpdateResult<T>> {
    return this.write(REPLACE_ONE, filter, document, options, updateResult<T>);
  }

  async deleteOne(filter: Filter<T> = {}, options?: DeleteOptions): Promise<DeleteResult> {
    return this.write(DELETE_ONE, filter, undefined, options, deleteResult);
  }

  async deleteMany(filter: Filter<T> = {}, options?: DeleteOptions): Promise<DeleteResult> {
    return this.write(DELETE_MANY, filter, undefined, options, deleteResult);
  }

  async findOneAndUpdate<const Options extends FindOneAndUpdateOptions = FindOneAndUpdateOptions>(
    filter: Filter<T>,
    update: Update<T>,
    options?: Options,
  ): Promise<Modified<T, Options>> {
    return this.write(FIND_ONE_AND_UPDATE, filter, update, options, modifyResult);
  }

  async findOneAndReplace<const Options extends FindOneAndReplaceOptions = FindOneAndReplaceOptions>(
    filter: Filter<T>,
    document: WithoutId<T>,
    options?: Options,
  ): Promise<Modified<T, Options>> {
    return this.write(FIND_ONE_AND_REPLACE, filter, document, options, modifyResult);
  }

  async findOneAndDelete<const Options extends FindOneAndDeleteOptions = FindOneAndDeleteOptions>(
    filter: Filter<T>,
    options?: Options,
  ): Promise<Modified<T, Options>> {
    return this.write(FIND_ONE_AND_DELETE, filter, undefined, options, modifyResult);
  }

  /** With the `explain` option, the result is the plan. */
  private write<Options extends QueryOptions, Result>(
    method: Method<Options>,
    filter: Document,
    update: Document | undefined,
    options: Options | undefined,
    resultOf: (reply: Reply, scope: Scope) => Result,
  ): MaybePromise<Result> {
    const scope = this.scope.with(options);
    const name = this.collectionName;
    if (options?.explain) {
      return scope.explain(scope.commandOf(method, name, filter, update), options.explain) as Promise<Result>;
    }
    const reply = scope.call(method, name, filter, update);
    return reply instanceof Promise ? reply.then((settled) => resultOf(settled, scope)) : resultOf(reply, scope);
  }

  findOne(filter?: Filter<T>, options?: FindOptions): Promise<WithId<T> | null>;
  findOne<Result = T>(filter?: Filter<T>, options?: FindOptions): Promise<Result | null>;
  async findOne(filter: Document = {}, options?: FindOptions): Promise<Document | null> {
    const scope = this.scope.with(options);
    const name = this.collectionName;
    if (options?.explain) return scope.explain(scope.commandOf(FIND_ONE, name, filter), options.explain);
    const reply = scope.call(FIND_ONE, name, filter);
    const { cursor } = reply instanceof Promise ? await reply : reply;
    return cursor?.batch.count ? decodeObject(cursor.batch.bytes, 0, scope.bson, this.site) : null;
  }

  find(filter?: Filter<T>, options?: FindOptions): FindCursor<WithId<T>>;
  find<Result extends Document>(filter?: Filter<T>, options?: FindOptions): FindCursor<Result>;
  find(filter: Document = {}, options?: FindOptions): FindCursor<Document> {
    return new FindCursor(this.scope, this.collectionName, filter, options);
  }

  aggregate<Result extends Document = Document>(
    pipeline: Document[] = [],
    options?: AggregateOptions,
  ): AggregationCursor<Result> {
    return new AggregationCursor(this.scope, this.collectionName, pipeline, options);
  }

  watch<Local extends Document = T, Change extends Document = ChangeStreamDocument<Local>>(
    pipeline: Document[] = [],
    options?: ChangeStreamOptions,
  ): ChangeStream<Local, Change> {
    return new ChangeStream(this.scope, this.collectionName, pipeline, options);
  }

  async countDocuments(filter: Filter<T> = {}, options?: CountOptions): Promise<number> {
    const { cursor } = await this.scope.with(options).call(COUNT_DOCUMENTS, this.collectionName, filter);
    return cursor?.batch.count ? countIn(decode(cursor.batch.bytes), "n") : 0;
  }

  /** Returns the collection's own tally, which includes orphans. */
  async estimatedDocumentCount(options?: OperationOptions): Promise<number> {
    return countIn((await this.scope.with(options).call(ESTIMATED_COUNT, this.collectionName, {})).body, "n");
  }

  /** @deprecated Use `countDocuments` or `estimatedDocumentCount`. */
  count(filter: Filter<T> = {}, options?: CountOptions): Promise<number> {
    return this.find(filter, options).count();
  }

  distinct<Key extends keyof WithId<T>>(
    key: Key,
    filter?: Filter<T>,
    options?: QueryOptions,
  ): Promise<Flatten<WithId<T>[Key]>[]>;
  distinct(key: string, filter?: Filter<T>, options?: QueryOptions): Promise<Document[string][]>;
  async distinct(key: string, filter: Document = {}, options?: QueryOptions): Promise<Document> {
    const scope = this.scope.with({ ...options, key } as DistinctOptions);
    const name = this.collectionName;
    if (options?.explain) return scope.explain(scope.commandOf(DISTINCT, name, filter), options.explain);
    const found = (await scope.call(DISTINCT, name, filter)).body.get("values") as Value[];
    const values: unknown[] = [];
    await repeat(() => {
      const part = found.slice(values.length, values.length + DISTINCT_SLICE_VALUES);
      return values.push(...fromValue(part, scope.bson)) < found.length;
    });
    return values;
  }

  async createIndex(keys: IndexSpecification, options?: CreateIndexesOptions): Promise<string> {
    const [name] = await this.createIndexes([{ ...options, key: indexKeys(keys) }], options);
    return name;
  }

  async createIndexes(descriptions: IndexDescription[], options?: CreateIndexesOptions): Promise<string[]> {
    const scope = this.scope.with(options);
    const indexes = descriptions.map((description) => indexSpec(description, scope.bson));
    const body = doc({ createIndexes: this.collectionName, indexes, commitQuorum: options?.commitQuorum });
    checkWriteConcern(await scope.run(body, "write"));
    return indexes.map((index) => index.get("name") as string);
  }

  /** Takes the index's name, or its keys. */
  async dropIndex(index: string | Document, options?: OperationOptions): Promise<Document> {
    const scope = this.scope.with(options);
    return scope.command(doc({ dropIndexes: this.collectionName, index: toValue(index, scope.bson) }), "write");
  }

  async dropIndexes(options?: OperationOptions): Promise<boolean> {
    try {
      await this.dropIndex("*", options);
      return true;
    } catch (error) {
      if (hasErrorCode(error, ErrorCode.NamespaceNotFound)) return false;
      throw error;
    }
  }

  listIndexes(options?: CursorOptions): CommandCursor<IndexDescriptionInfo> {
    const listIndexes = this.collectionName;
    return new CommandCursor(
      this.scope,
      (scope, cursor) => scope.run(doc({ listIndexes, cursor }), "metadata"),
      options,
    );
  }

  indexes(options?: CursorOptions & { full?: true }): Promise<IndexDescriptionInfo[]>;
  indexes(options: CursorOptions & { full: false }): Promise<IndexDescriptionCompact>;
  async indexes(options?: CursorOptions & { full?: boolean }): Promise<Document> {
    const indexes = await this.listIndexes(options).toArray();
    return options?.full === false ? compactIndexes(indexes) : indexes;
  }

  indexInformation(options: CursorOptions & { full: true }): Promise<IndexDescriptionInfo[]>;
  indexInformation(options?: CursorOptions & { full?: false }): Promise<IndexDescriptionCompact>;
  async indexInformation(options?: CursorOptions & { full?: boolean }): Promise<Document> {
    const indexes = await this.listIndexes(options).toArray();
    return options?.full ? indexes : compactIndexes(indexes);
  }

  async indexExists(names: string | string[], options?: CursorOptions): Promise<boolean> {
    const indexes = await this.listIndexes(options).toArray();
    return [names].flat().every((name) => indexes.some((index) => index.name === name));
  }

  /** The options that the collection was created with. */
  async options(options?: OperationOptions): Promise<Document> {
    const [entry] = await this.db.listCollections({ name: this.collectionName }, options).toArray();
    if (!entry?.options) throw new MongoAPIError(`collection ${this.namespace} not found`);
    return entry.options;
  }

  async isCapped(options?: OperationOptions): Promise<boolean> {
    return Boolean((await this.options(options)).capped);
  }

  async rename(newName: string, options?: RenameOptions): Promise<Collection> {
    const to = `${this.dbName}.${newName}`;
    const body = doc({ renameCollection: this.namespace, to, dropTarget: options?.dropTarget ?? false });
    await this.scope.child("admin").with(options).command(body, "write");
    return new Collection(this.db, newName, this.scope);
  }

  async drop(options?: OperationOptions): Promise<boolean> {
    try {
      checkWriteConcern(await this.scope.with(options).run(commandBody("drop", this.collectionName), "write"));
      return true;
    } catch (error) {
      if (hasErrorCode(error, ErrorCode.NamespaceNotFound)) return false;
      throw error;
    }
  }

  createSearchIndex(): Promise<never> {
    return this.refuseSearch("createSearchIndexes");
  }

  createSearchIndexes(): Promise<never> {
    return this.refuseSearch("createSearchIndexes");
  }

  updateSearchIndex(): Promise<never> {
    return this.refuseSearch("updateSearchIndex");
  }

  dropSearchIndex(): Promise<never> {
    return this.refuseSearch("dropSearchIndex");
  }

  /** Reading it fails, as it does on a MongoDB without Atlas Search. */
  listSearchIndexes(): AggregationCursor {
    return this.aggregate([{ $listSearchIndexes: {} }]);
  }

  private async refuseSearch(name: string): Promise<never> {
    throw new MongoAPIError(`${name} is not supported: Shardlite has no Atlas Search. Use a text index.`);
  }

  /** Each shard's share of the documents, bytes and chunks. `String(result)` is a table. */
  getShardDistribution(): Promise<ShardDistribution> {
    return shardDistribution(this.db.client, this.dbName, this.collectionName);
  }
}

function updateResult<T extends Document>(reply: Reply, { settings }: Scope): UpdateResult<T> {
  const counts = checkWrite(reply);
  const upserted = (counts.get("upserted") as Doc[] | undefined)?.[0];
  return {
    acknowledged: isAcknowledged(settings),
    modifiedCount: countIn(counts, "nModified"),
    upsertedId: upserted ? fromValue(upserted.get("_id") as Value, settings.bson) : null,
    upsertedCount: upserted ? 1 : 0,
    matchedCount: upserted ? 0 : countIn(counts, "n"),
  };
}

function deleteResult(reply: Reply, { settings }: Scope): DeleteResult {
  return { acknowledged: isAcknowledged(settings), deletedCount: countIn(checkWrite(reply), "n") };
}

function modifyResult(reply: Reply, { options, bson }: Scope): Document[string] {
  const value = checkWriteConcern(reply).body.get("value") as Doc | null;
  if ((options as FindOneAndUpdateOptions | undefined)?.includeResultMetadata) return replyToObject(reply, bson);
  return value && docToObject(value, bson);
}
