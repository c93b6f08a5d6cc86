// The driver's Db: a database's collections, and the commands that concern it as a whole.
import type { Binary, Document } from "bson";
import type { Clock } from "../../base/clock.ts";
import { doc } from "../../base/values.ts";
import { Admin } from "./admin.ts";
import {
  type AggregateOptions,
  type CursorOptions,
  commandBody,
  type OperationOptions,
  type RenameOptions,
} from "./call-options.ts";
import { BSON_OPTION_NAMES, type BSONSerializeOptions } from "./codec/bson-options.ts";
import { toDoc } from "./codec/to-value.ts";
import { Collection, type Parents } from "./collection.ts";
import type { ProfilingLevel } from "./constants.ts";
import { AggregationCursor } from "./cursor/aggregation-cursor.ts";
import type { ChangeStreamDocument } from "./cursor/change-events.ts";
import { ChangeStream, type ChangeStreamOptions } from "./cursor/change-stream.ts";
import { CommandCursor, RunCommandCursor } from "./cursor/command-cursor.ts";
import { invalidArgument } from "./errors.ts";
import { continuesCursor } from "./executor.ts";
import type { CreateIndexesOptions, IndexDescriptionCompact, IndexSpecification } from "./indexes.ts";
import type { Scope } from "./scope.ts";
import { INHERITED_OPTION_NAMES, type InheritedOptions } from "./settings.ts";
import type { CollationOptions } from "./types.ts";

export interface CreateCollectionOptions extends OperationOptions, Document {
  capped?: boolean;
  size?: number;
  max?: number;
  validator?: Document;
  validationLevel?: string;
  validationAction?: string;
  collation?: CollationOptions;
  viewOn?: string;
  pipeline?: Document[];
  changeStreamPreAndPostImages?: { enabled: boolean };
}

export interface ListCollectionsOptions extends CursorOptions {
  nameOnly?: boolean;
  authorizedCollections?: boolean;
}

export interface CollectionInfo extends Document {
  name: string;
  type?: string;
  options?: Document;
  info?: { readOnly?: boolean; uuid?: Binary };
  idIndex?: Document;
}

/** A level's position is the number that the `profile` command knows it by. */
const PROFILING_LEVELS: readonly ProfilingLevel[] = ["off", "slow_only", "all"];
const CALL_OPTIONS = new Set([
  ...BSON_OPTION_NAMES,
  ...INHERITED_OPTION_NAMES,
  "session",
  "signal",
  "maxTimeMS",
  "comment",
]);

/** The shell's helpers need only this method of a client. */
export interface Databases {
  db(name: string): Db;
}

declare module "./collection.ts" {
  interface Parents {
    db: Db;
  }
}

export class Db {
  /** @internal */
  constructor(
    readonly client: Parents["client"],
    private readonly scope: Scope,
  ) {
    if (typeof scope.db !== "string") invalidArgument("Database name must be a string");
    if (scope.db.includes(".")) invalidArgument("Database names cannot contain the character '.'");
  }

  get databaseName(): string {
    return this.scope.db;
  }

  get namespace(): string {
    return this.scope.db;
  }

  get bsonOptions(): BSONSerializeOptions {
    return { ...this.scope.bson };
  }

  get timeoutMS(): number | undefined {
    return this.scope.settings.timeoutMS;
  }

  /** @internal */
  get clock(): Clock {
    return this.scope.executor.clock;
  }

  collection<T extends Document = Document>(name: string, options?: InheritedOptions): Collection<T> {
    return new Collection(this, name, options ? this.scope.child(this.scope.db, options) : this.scope);
  }

  admin(): Admin {
    return new Admin(this, new Db(this.client, this.scope.child("admin")));
  }

  /** Runs any command as it is written: no concern or read preference is inherited. */
  async command(body: Document, options?: OperationOptions): Promise<Document> {
    const scope = this.scope.with(options);
    const whole = toDoc(body, scope.bson);
    return scope.command(whole, continuesCursor(whole) ? "cursor" : "raw");
  }

  runCursorCommand(body: Document, options?: CursorOptions): RunCommandCursor {
    return new RunCommandCursor(this.scope, (scope) => scope.run(toDoc(body, scope.bson), "raw"), options);
  }

  aggregate<Result extends Document = Document>(
    pipeline: Document[] = [],
    options?: AggregateOptions,
  ): AggregationCursor<Result> {
    return new AggregationCursor(this.scope, 1, pipeline, options);
  }

  watch<T extends Document = Document, Change extends Document = ChangeStreamDocument<T>>(
    pipeline: Document[] = [],
    options?: ChangeStreamOptions,
  ): ChangeStream<T, Change> {
    return new ChangeStream(this.scope, 1, pipeline, options);
  }

  async createCollection<T extends Document = Document>(
    name: string,
    options?: CreateCollectionOptions,
  ): Promise<Collection<T>> {
    const scope = this.scope.with(options);
    const own = Object.entries(options ?? {}).filter(([option, value]) => value != null && !CALL_OPTIONS.has(option));
    await scope.command(toDoc(new Map([["create", name], ...own]), scope.bson), "write");
    return this.collection(name, options);
  }

  listCollections<Info extends Document = CollectionInfo>(
    filter: Document = {},
    options?: ListCollectionsOptions,
  ): CommandCursor<Info> {
    const { nameOnly = false, authorizedCollections = false } = options ?? {};
    const body = { listCollections: 1, filter: toDoc(filter, this.scope.bson), nameOnly, authorizedCollections };
    return new CommandCursor(this.scope, (scope, cursor) => scope.run(doc({ ...body, cursor }), "metadata"), options);
  }

  async collections(options?: ListCollectionsOptions): Promise<Collection[]> {
    const entries = await this.listCollections({}, { ...options, nameOnly: true }).toArray();
    return entries.map(({ name }) => this.collection(name));
  }

  renameCollection<T extends Document = Document>(
    from: string,
    to: string,
    options?: RenameOptions,
  ): Promise<Collection<T>> {
    return this.collection(from).rename(to, options) as Promise<unknown> as Promise<Collection<T>>;
  }

  dropCollection(name: string, options?: OperationOptions): Promise<boolean> {
    return this.collection(name).drop(options);
  }

  async dropDatabase(options?: OperationOptions): Promise<boolean> {
    await this.scope.with(options).command(commandBody("dropDatabase", 1), "write");
    return true;
  }

  createIndex(collection: string, keys: IndexSpecification, options?: CreateIndexesOptions): Promise<string> {
    return this.collection(collection).createIndex(keys, options);
  }

  indexInformation(collection: string, options?: CursorOptions): Promise<IndexDescriptionCompact> {
    return this.collection(collection).indexInformation(options);
  }

  async stats(options?: OperationOptions & { scale?: number }): Promise<Document> {
    return this.scope.with(options).command(doc({ dbStats: 1, scale: options?.scale }), "metadata");
  }

  async removeUser(name: string, options?: OperationOptions): Promise<boolean> {
    await this.scope.with(options).command(commandBody("dropUser", name), "write");
    return true;
  }

  async profilingLevel(options?: OperationOptions): Promise<ProfilingLevel> {
    return PROFILING_LEVELS[Number((await this.command({ profile: -1 }, options)).was)];
  }

  async setProfilingLevel(level: ProfilingLevel, options?: OperationOptions): Promise<ProfilingLevel> {
    const profile = PROFILING_LEVELS.indexOf(level);
    if (profile < 0) invalidArgument(`Profiling level must be one of "${PROFILING_LEVELS.join(", ")}"`);
    await this.command({ profile }, options);
    return level;
  }
}
