import type { Document } from "bson";
import { decode } from "../../base/decode.ts";
import { andThen, forEachPaced, type MaybePromise } from "../../base/pace.ts";
import { type Doc, doc, type Value } from "../../base/values.ts";
import { DECLINED, MODIFIED, NOT_FOUND } from "../../shard/express.ts";
import {
  type AggregateOptions,
  type BulkWriteOptions,
  type CountOptions,
  type CursorOptions,
  command,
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
import { AggregationCursor, aggregateCommand } from "./cursor/aggregation-cursor.ts";
import type { ChangeStreamDocument } from "./cursor/change-events.ts";
import { ChangeStream, type ChangeStreamOptions } from "./cursor/change-stream.ts";
import { CommandCursor } from "./cursor/command-cursor.ts";
import { FindCursor, findCommand } from "./cursor/find-cursor.ts";
import { hasErrorCode, invalidArgument, MongoAPIError } from "./errors.ts";
import { isAcknowledged } from "./executor.ts";
import { copyIfPlain, findExpress, insertExpress, updateExpress } from "./express.ts";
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
import { checkWrite, checkWriteConcern, countIn, replyToObject } from "./replies.ts";
import type { Scope } from "./scope.ts";
import { type PipelineRunner, type ShardDistribution, shardDistribution } from "./shell/distribution.ts";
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
  deleteStatement,
  ensureId,
  findAndModifyCommand,
  modification,
  replacement,
  selector,
  updateStatement,
  writeCommand,
} from "./write/statements.ts";

type Update<T> = UpdateFilter<T> | Document[];
/** What `findOneAnd…` gives with these options. */
type Modified<T, Options> = Options extends { includeResultMetadata: true } ? ModifyResult<T> : WithId<T> | null;

const NAMESPACE_NOT_FOUND = 26;

/** What a collection needs of its database. */
interface CollectionParent {
  readonly client: PipelineRunner;
  listCollections(filter: Document, options?: CursorOptions): CommandCursor<Document>;
}

export class Collection<T extends Document = Document, Parent extends CollectionParent = CollectionParent> {
  readonly namespace: string;
  private readonly site = { slot: 0 };

  /** @internal */
  constructor(
    readonly db: Parent,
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
    if (!options && insertExpress(scope, this.namespace, encoded)) return { acknowledged: true, insertedId };
    const reply = scope.run(writeCommand("insert", this.collectionName, scope), "retryable", encoded);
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
    const { executor, settings } = this.scope;
    // In a burst, the caller's own loop holds the event loop for as long as it takes to queue every call.
    if (executor.queue.isBlocked && !options && !settings.timeoutMS) {
      const [ownFilter, ownUpdate] = [copyIfPlain(filter), copyIfPlain(update)];
      if (ownFilter && ownUpdate) return executor.queue.run(() => this.updateOneNow(ownFilter, ownUpdate));
    }
    return this.updateOneNow(filter, update, options);
  }

  private updateOneNow(filter: Document, update: Document, options?: UpdateOptions): MaybePromise<UpdateResult<T>> {
    const outcome = options ? DECLINED : updateExpress(this.scope, this.namespace, filter, update);
    if (outcome !== DECLINED) {
      const [matchedCount, modifiedCount] = [Number(outcome !== NOT_FOUND), Number(outcome === MODIFIED)];
      return { acknowledged: true, modifiedCount, upsertedId: null, upsertedCount: 0, matchedCount };
    }
    const scope = this.scope.with(options);
    return this.update(scope, filter, modification(update, scope.bson), false);
  }

  async updateMany(filter: Filter<T>, update: Update<T>, options?: UpdateOptions): Promise<UpdateResult<T>> {
    const scope = this.scope.with(options);
    return this.update(scope, filter, modification(update, scope.bson), true);
  }

  async replaceOne(filter: Filter<T>, document: WithoutId<T>, options?: ReplaceOptions): Promise<UpdateResult<T>> {
    const scope = this.scope.with(options);
    return this.update(scope, filter, replacement(document, scope.bson), false);
  }

  private update(scope: Scope, filter: Document, change: Doc | Doc[], multi: boolean): MaybePromise<UpdateResult<T>> {
    const options: UpdateOptions | undefined = scope.options;
    const statement = updateStatement(filter, change, multi, options, scope.bson);
    const body = writeCommand("update", this.collectionName, scope).set("updates", [statement]);
    if (options?.explain) return scope.explain(body, options.explain) as Promise<UpdateResult<T>>;
    return andThen(scope.run(body, multi ? "write" : "retryable"), (reply) => {
      const counts = checkWrite(reply);
      const upserted = (counts.get("upserted") as Doc[] | undefined)?.[0];
      return {
        acknowledged: isAcknowledged(scope.settings),
        modifiedCount: countIn(counts, "nModified"),
        upsertedId: upserted ? fromValue(upserted.get("_id") as Value, scope.bson) : null,
        upsertedCount: upserted ? 1 : 0,
        matchedCount: upserted ? 0 : countIn(counts, "n"),
      };
    });
  }

  async deleteOne(filter: Filter<T> = {}, options?: DeleteOptions): Promise<DeleteResult> {
    return this.delete(filter, false, options);
  }

  async deleteMany(filter: Filter<T> = {}, options?: DeleteOptions): Promise<DeleteResult> {
    return this.delete(filter, true, options);
  }

  private delete(filter: Document, multi: boolean, options?: DeleteOptions): MaybePromise<DeleteResult> {
    const scope = this.scope.with(options);
    const statement = deleteStatement(filter, multi, options, scope.bson);
    const body = writeCommand("delete", this.collectionName, scope).set("deletes", [statement]);
    if (options?.explain) return scope.explain(body, options.explain) as Promise<DeleteResult>;
    return andThen(scope.run(body, multi ? "write" : "retryable"), (reply) => ({
      acknowledged: isAcknowledged(scope.settings),
      deletedCount: countIn(checkWrite(reply), "n"),
    }));
  }

  async findOneAndUpdate<const Options extends FindOneAndUpdateOptions = FindOneAndUpdateOptions>(
    filter: Filter<T>,
    update: Update<T>,
    options?: Options,
  ): Promise<Modified<T, Options>> {
    const scope = this.scope.with(options);
    return this.findAndModify(scope, filter, modification(update, scope.bson));
  }

  async findOneAndReplace<const Options extends FindOneAndReplaceOptions = FindOneAndReplaceOptions>(
    filter: Filter<T>,
    document: WithoutId<T>,
    options?: Options,
  ): Promise<Modified<T, Options>> {
    const scope = this.scope.with(options);
    return this.findAndModify(scope, filter, replacement(document, scope.bson));
  }

  async findOneAndDelete<const Options extends FindOneAndDeleteOptions = FindOneAndDeleteOptions>(
    filter: Filter<T>,
    options?: Options,
  ): Promise<Modified<T, Options>> {
    return this.findAndModify(this.scope.with(options), filter);
  }

  private findAndModify(scope: Scope, filter: Document, change?: Doc | Doc[]): MaybePromise<Document[string]> {
    const options: FindOneAndUpdateOptions | undefined = scope.options;
    const body = findAndModifyCommand(scope, this.collectionName, filter, change);
    if (options?.explain) return scope.explain(body, options.explain);
    return andThen(scope.run(body, "retryable"), (reply) => {
      const value = checkWriteConcern(reply).body.get("value") as Doc | null;
      return options?.includeResultMetadata
        ? replyToObject(reply, scope.bson)
        : value && docToObject(value, scope.bson);
    });
  }

  findOne(filter?: Filter<T>, options?: FindOptions): Promise<WithId<T> | null>;
  findOne<Result = T>(filter?: Filter<T>, options?: FindOptions): Promise<Result | null>;
  async findOne(filter: Document = {}, options?: FindOptions): Promise<Document | null> {
    const found = options ? undefined : findExpress(this.scope, this.namespace, filter, this.site);
    if (found !== undefined) return found;
    const scope = this.scope.with(options);
    const body = findCommand(scope, this.collectionName, filter, options).set("limit", 1).set("singleBatch", true);
    if (options) body.delete("batchSize");
    if (options?.explain) return scope.explain(body, options.explain);
    const reply = scope.run(body, "read");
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
    const pipeline: Document[] = [{ $match: filter }];
    if (typeof options?.skip === "number") pipeline.push({ $skip: options.skip });
    if (typeof options?.limit === "number") pipeline.push({ $limit: options.limit });
    pipeline.push({ $group: { _id: 1, n: { $sum: 1 } } });
    const scope = this.scope.with(options);
    const body = aggregateCommand(scope, this.collectionName, pipeline, options).set("cursor", new Map());
    const { cursor } = await scope.run(body, "read");
    return cursor?.batch.count ? countIn(decode(cursor.batch.bytes), "n") : 0;
  }

  /** Returns the collection's own tally, which includes orphans. */
  async estimatedDocumentCount(options?: OperationOptions): Promise<number> {
    return countIn((await this.scope.with(options).run(command("count", this.collectionName), "read")).body, "n");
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
    const scope = this.scope.with(options);
    const body = doc({ distinct: this.collectionName, key, query: selector(filter, scope.bson) });
    copyOptions(body, options, ["collation", "hint"], scope.bson);
    if (options?.explain) return scope.explain(body, options.explain);
    const found = (await scope.run(body, "read")).body.get("values") as Value[];
    const values: unknown[] = [];
    await forEachPaced(found, (value) => values.push(fromValue(value, scope.bson)));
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
      if (hasErrorCode(error, NAMESPACE_NOT_FOUND)) return false;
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

  async rename(newName: string, options?: RenameOptions): Promise<Collection<Document, Parent>> {
    const to = `${this.dbName}.${newName}`;
    const body = doc({ renameCollection: this.namespace, to, dropTarget: options?.dropTarget ?? false });
    await this.scope.child("admin").with(options).command(body, "write");
    return new Collection(this.db, newName, this.scope);
  }

  async drop(options?: OperationOptions): Promise<boolean> {
    try {
      checkWriteConcern(await this.scope.with(options).run(command("drop", this.collectionName), "write"));
      return true;
    } catch (error) {
      if (hasErrorCode(error, NAMESPACE_NOT_FOUND)) return false;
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
