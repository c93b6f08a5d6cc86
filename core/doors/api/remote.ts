// `open("mongodb://…")`: the official driver's own client, with what Shardlite's API adds to it.
import type { Document } from "bson";
import type * as Driver from "mongodb";
import { fileDisk } from "../../../bindings/host/files.ts";
import { ErrorCode } from "../../base/error-codes.ts";
import { type BackupPiece, writeBackup } from "../../shard/stores/backup.ts";
import type { FindOptions } from "./call-options.ts";
import type { Client } from "./client.ts";
import { ResumableCursor } from "./cursor/resumable.ts";
import { MongoAPIError, MongoMissingDependencyError } from "./errors.ts";
import { shardDistribution } from "./shell/distribution.ts";
import { ReplicaSetHelpers } from "./shell/rs.ts";
import { ShardingHelpers } from "./shell/sh.ts";

/** The cursor methods that set an option of the same name, or of the one given. */
const OPTION_SETTERS: Record<string, string> = {
  project: "projection",
  withReadPreference: "readPreference",
  withReadConcern: "readConcern",
  limit: "limit",
  skip: "skip",
  hint: "hint",
  min: "min",
  max: "max",
  collation: "collation",
  comment: "comment",
  batchSize: "batchSize",
  maxTimeMS: "maxTimeMS",
};

export async function connectRemote(address: string, options: Document): Promise<Client> {
  const driver = await loadDriver();
  const official = await driver.MongoClient.connect(address, options);
  const client = official as unknown as Client;
  const openDb = official.db.bind(official);
  const rs = new ReplicaSetHelpers(async (shard) => (shard === undefined ? client : embeddedOnly("rs.of()")));
  Object.assign(official, {
    sh: new ShardingHelpers(client),
    rs,
    db: (name?: string, dbOptions?: Driver.DbOptions) => extendDb(client, openDb(name, dbOptions)),
    member: () => embeddedOnly("member()"),
    listen: async () => embeddedOnly("listen()"),
    dashboard: async () => embeddedOnly("dashboard()"),
    clone: async () => embeddedOnly("clone()"),
    backup: (directory: string) => writeBackup(fileDisk, directory, fetchPieces(official)),
  });
  return client;
}

async function loadDriver(): Promise<typeof Driver> {
  try {
    const loaded = await import("mongodb");
    return (loaded as { default?: typeof Driver }).default ?? loaded;
  } catch (cause) {
    throw new MongoMissingDependencyError("A mongodb:// address needs the official driver: npm install mongodb", {
      cause,
    });
  }
}

function embeddedOnly(what: string): never {
  throw new MongoAPIError(`${what} is for an embedded cluster. Open the address of the server that you want instead`);
}

function extendDb(client: Client, db: Driver.Db): Driver.Db {
  const { collection, createCollection } = db;
  const extend = (plain: Driver.Collection): Driver.Collection => extendCollection(client, plain);
  return Object.assign(db, {
    collection: (name: string, options?: Document) => extend(collection.call(db, name, options)),
    createCollection: async (name: string, options?: Document) =>
      extend(await createCollection.call(db, name, options)),
  });
}

function extendCollection(client: Client, collection: Driver.Collection): Driver.Collection {
  const find = collection.find.bind(collection) as (filter: Document, options?: Document) => Driver.FindCursor;
  return Object.assign(collection, {
    getShardDistribution: () => shardDistribution(client, collection.dbName, collection.collectionName),
    find: (filter: Document = {}, options?: Document) =>
      addResumable(find(filter, options), find, filter, {
        ...collection.bsonOptions,
        fieldsAsRaw: undefined,
        ...options,
      }),
  });
}

/** The driver keeps a cursor's query private, so the calls that build it are noted as they pass. */
function addResumable(
  cursor: Driver.FindCursor,
  find: (filter: Document, options: Document) => Driver.FindCursor,
  initialFilter: Document,
  options: Document,
): Driver.FindCursor {
  let filter = initialFilter;
  let transform = (document: Document): Document => document;
  const methods = cursor as Document;
  const note = (name: string, record: (...values: Document[string][]) => void): void => {
    const method = methods[name];
    methods[name] = (...values: unknown[]): unknown => {
      record(...values);
      return method.apply(cursor, values);
    };
  };
  for (const [name, option] of Object.entries(OPTION_SETTERS))
    note(name, (value) => Object.assign(options, { [option]: value }));
  note("sort", (sort, direction) => Object.assign(options, { sort: direction ? [sort, direction] : sort }));
  note("allowDiskUse", (allowDiskUse = true) => Object.assign(options, { allowDiskUse }));
  note("filter", (value) => {
    filter = value;
  });
  note("map", (next) => {
    const earlier = transform;
    transform = (document): Document => next(earlier(document));
  });
  methods.resumable = (): ResumableCursor => new ResumableCursor(find, filter, options as FindOptions, transform);
  return cursor;
}

/** Reads the backup of a cluster that is served elsewhere. */
async function* fetchPieces(client: Driver.MongoClient): AsyncGenerator<BackupPiece> {
  const options = { raw: false, promoteBuffers: true, promoteLongs: true, promoteValues: true, useBigInt64: false };
  const pieces = client.db("admin").runCursorCommand({ shardliteBackup: 1 }, options);
  const parts: Buffer[] = [];
  try {
    for await (const { stores, operations, isLast } of pieces) {
      if (!operations)
        throw new MongoAPIError("The server runs another version of Shardlite. Back it up with that one");
      parts.push(operations);
      if (isLast) yield { stores, operations: Buffer.concat(parts.splice(0)) };
    }
  } catch (cause) {
    if ((cause as { code?: number }).code !== ErrorCode.CommandNotFound) throw cause;
    throw new MongoAPIError("This server is not Shardlite. To copy its data, use `shardlite migrate` or mongodump");
  }
}
