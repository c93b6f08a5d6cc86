// An endpoint over the official driver. The driver adds no write concern to a raw command and never repeats one, so
// both are done here.
//
// BSON passes through it as bytes, because the driver's own types cannot hold every value: undefined, dbPointer, far
// dates, text that is not UTF-8 and repeated names would all be refused or altered.
import { type Document, ObjectId } from "bson";
import type { ClientSession, MongoClient } from "mongodb";
import { type Batch, joinDocuments, splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { ErrorCategory, ErrorCode } from "../../base/error-codes.ts";
import { BsonType, type Doc, doc, firstName, typeOf, type Value } from "../../base/values.ts";
import type { Client } from "../../doors/api/client.ts";
import { toValue } from "../../doors/api/codec/to-value.ts";
import { MongoServerSelectionError } from "../../doors/api/errors.ts";
import { connectRemote } from "../../doors/api/remote.ts";
import { type Endpoint, failedWith } from "../../doors/endpoint.ts";
import { prepareInserts } from "../../shard/inserts.ts";
import { RetryBudget, resumingRead } from "./failover.ts";

/**
 * The driver has no public way to send raw bytes, but it lets an ObjectId write itself, after the type and the name.
 * A driver that did not would send an ObjectId, which no server takes in the place of a document.
 */
class Verbatim extends ObjectId {
  constructor(
    private readonly fieldName: string,
    private readonly type: number,
    private readonly content: Buffer,
  ) {
    super();
  }

  serializeInto(message: Uint8Array, at: number): number {
    message[at - Buffer.byteLength(this.fieldName) - 2] = this.type;
    message.set(this.content, at);
    return this.content.length;
  }
}

function arrayOf(documents: Batch): Buffer {
  const writer = new BsonWriter(documents.bytes.length + documents.count * 8 + 5);
  const start = writer.open();
  for (const [index, document] of splitBatch(documents).entries()) {
    writer.byte(BsonType.object);
    writer.name(String(index));
    writer.raw(document);
  }
  writer.close(start);
  return writer.view();
}

/** Returns the command in a form that the driver sends byte for byte. */
function verbatimCommand(body: Doc, documents?: Batch): Document {
  const command: Document = {};
  for (const [name, value] of body) {
    if (typeof value !== "object") {
      command[name] = value;
      continue;
    }
    const writer = new BsonWriter();
    writer.value(typeOf(value), value);
    command[name] = new Verbatim(name, typeOf(value), writer.view());
  }
  if (documents) command.documents = new Verbatim("documents", BsonType.array, arrayOf(documents));
  return command;
}

const CONNECT_TIMEOUT_MS = 10_000;
/** An election can take longer than the wait for a server, so a failover gets this many of those waits. */
const FAILOVER_WAITS = 3;
const DOCUMENT_WRITES = new Set(["insert", "update", "delete"]);
/** The catalog's writes, each with the error that a repeat gets if the first try went through. */
const CATALOG_WRITES = new Map<string, number>([
  ["create", ErrorCode.NamespaceExists],
  ["createIndexes", ErrorCode.IndexAlreadyExists],
  ["drop", ErrorCode.NamespaceNotFound],
  ["renameCollection", ErrorCode.NamespaceNotFound],
]);
const RAW_REPLY = { raw: true, enableUtf8Validation: false };

/** In a raw reply, the documents within are still bytes. */
function fromRaw(field: unknown): Value {
  if (field instanceof Uint8Array) return decode(field);
  return Array.isArray(field) ? field.map(fromRaw) : (toValue(field, {}) ?? null);
}

function errorOf(fields: Doc, context: string): Error {
  return Object.assign(new Error(`${context}: ${fields.get("errmsg")}`), { code: Number(fields.get("code")) });
}

/** Gives up sooner than the driver would, and says what to look at. */
export async function connect(address: string): Promise<Client> {
  const options = /serverSelectionTimeoutMS=/i.test(address) ? {} : { serverSelectionTimeoutMS: CONNECT_TIMEOUT_MS };
  try {
    return await connectRemote(address, options);
  } catch (cause) {
    if (!(cause instanceof MongoServerSelectionError)) throw cause;
    const remedy = "Check that it runs and, if it requires TLS, that the address has tls=true and its certificates";
    throw new Error(`Could not reach the server (${cause.message}). ${remedy}`, { cause });
  }
}

/** Returns the address's write concern. A tool must hear of refusals, so `w=0` counts as `w=1`. */
function writeConcernOf({ writeConcern }: MongoClient): Document | undefined {
  const { w, wtimeoutMS, journal } = writeConcern ?? {};
  const fields = Object.entries({ w: w === 0 ? 1 : w, wtimeout: wtimeoutMS, j: journal });
  const given = fields.filter(([, value]) => value !== undefined);
  return given.length > 0 ? Object.fromEntries(given) : undefined;
}

/** Callers must send one write at a time, as the session's numbers must arrive in order. */
class RemoteEndpoint implements Endpoint {
  private readonly writeConcern: Document | undefined;
  /** The session in which the server recognizes a repeated write. Undefined where it cannot. */
  private session: Promise<ClientSession | undefined> | undefined;
  private txnNumber = 0n;

  constructor(
    private readonly client: MongoClient,
    private readonly budget: RetryBudget,
  ) {
    this.writeConcern = writeConcernOf(client);
  }

  async run(db: string, body: Doc, documents?: Batch): Promise<Doc> {
    const name = firstName(body) as string;
    // A router would give a repeated document another _id, which can lead to another shard.
    const command = verbatimCommand(body, documents && prepareInserts(documents).documents);
    const isWrite = DOCUMENT_WRITES.has(name) || CATALOG_WRITES.has(name);
    if (isWrite && this.writeConcern) command.writeConcern = this.writeConcern;
    if (!DOCUMENT_WRITES.has(name)) return this.repeating(() => this.send(db, command), CATALOG_WRITES.get(name));
    this.session ??= this.startSession();
    const session = await this.session;
    if (!session) return this.send(db, command);
    command.txnNumber = ++this.txnNumber;
    return this.repeating(() => this.send(db, command, session));
  }

  read(db: string, body: Doc): AsyncGenerator<Batch> {
    return resumingRead(() => this.readCursor(db, body), this.budget);
  }

  close(): Promise<void> {
    return this.client.close();
  }

  private async startSession(): Promise<ClientSession | undefined> {
    const hello = await this.run("admin", doc({ hello: 1 }));
    const isStandalone = !hello.has("setName") && hello.get("msg") !== "isdbgrid";
    if (isStandalone || !this.client.options.retryWrites) return undefined;
    return this.client.startSession({ causalConsistency: false });
  }

  private async repeating(send: () => Promise<Doc>, codeIfDone?: number): Promise<Doc> {
    for (let isRepeat = false; ; isRepeat = true) {
      const reply = await send().catch(async (error) => {
        if (isRepeat && codeIfDone !== undefined && failedWith(error, codeIfDone)) return doc();
        await this.budget.waitOrThrow(error);
      });
      if (!reply) continue;
      this.budget.renew();
      return reply;
    }
  }

  private async send(db: string, command: Document, session?: ClientSession): Promise<Doc> {
    const sending = this.client.db(db).command(command, { ...RAW_REPLY, session });
    const raw = await sending.catch((error) => {
      const unconfirmed = error.result?.writeConcernError;
      if (!unconfirmed) throw error;
      throw errorOf(fromRaw(unconfirmed) as Doc, "The server did not confirm a write");
    });
    const reply: Doc = new Map(Object.entries(raw).map(([name, field]) => [name, fromRaw(field)]));
    // A router reports a shard's failover as the error of the statements that went there.
    const cutOff = ((reply.get("writeErrors") ?? []) as Doc[]).find((error) =>
      ErrorCategory.cursorLost.includes(error.get("code") as number),
    );
    if (cutOff) throw errorOf(cutOff, "A write was cut off");
    return reply;
  }

  private async *readCursor(db: string, body: Doc): AsyncGenerator<Batch> {
    const cursor = this.client.db(db).runCursorCommand(verbatimCommand(body), RAW_REPLY);
    try {
      while (await cursor.hasNext()) yield joinDocuments(cursor.readBufferedDocuments() as Uint8Array[]);
    } finally {
      await cursor.close();
    }
  }
}

export async function openRemote(address: string, waitsForFailover: boolean): Promise<Endpoint> {
  const client = (await connect(address)) as unknown as MongoClient;
  const retryForMs = waitsForFailover ? client.options.serverSelectionTimeoutMS * FAILOVER_WAITS : 0;
  return new RemoteEndpoint(client, new RetryBudget(retryForMs));
}
