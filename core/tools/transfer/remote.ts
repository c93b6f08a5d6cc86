// An endpoint over the official driver.
import { BSONRegExp, Code, type Document } from "bson";
import type { MongoClient } from "mongodb";
import type { Client } from "../../api/client.ts";
import { toValue } from "../../api/codec/to-value.ts";
import { MongoServerSelectionError } from "../../api/errors.ts";
import { connectRemote } from "../../api/remote.ts";
import { type Batch, decodeBatch, joinDocuments } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { formatValue } from "../../base/format.ts";
import { DateTime, DbPointer, type Doc, isDoc, JavaScript, Regex, Undefined, type Value } from "../../base/values.ts";
import type { Endpoint } from "./endpoint.ts";

const CONNECT_TIMEOUT_MS = 10_000;

function unsendable(value: Value): never {
  throw new Error(`The MongoDB driver cannot write the value ${formatValue(value)}`);
}

/** The form in which the driver writes a value as the same bytes. */
function toDriver(value: Value): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (isDoc(value)) {
    const fields = new Map<string, unknown>();
    for (const [name, field] of value) fields.set(name, toDriver(field));
    return fields;
  }
  if (Array.isArray(value)) return value.map(toDriver);
  if (value instanceof DateTime) {
    const date = new Date(value.ms);
    return Number.isNaN(date.getTime()) ? unsendable(value) : date;
  }
  if (value instanceof Regex) return new BSONRegExp(value.pattern, value.flags);
  if (value instanceof JavaScript) return new Code(value.code, value.scope && (toDriver(value.scope) as Document));
  return value instanceof DbPointer || value instanceof Undefined ? unsendable(value) : value;
}

function commandOf(body: Doc, documents?: Batch): Document {
  const command = Object.fromEntries(toDriver(body) as Map<string, unknown>);
  return documents ? { ...command, documents: toDriver(decodeBatch(documents)) } : command;
}

/** In a raw reply, the documents within are still bytes. */
function fromRaw(field: unknown): Value {
  if (field instanceof Uint8Array) return decode(field);
  return Array.isArray(field) ? field.map(fromRaw) : (toValue(field, {}) ?? null);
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

export async function openRemote(address: string): Promise<Endpoint> {
  const client = (await connect(address)) as unknown as MongoClient;
  return {
    async run(db, body, documents): Promise<Doc> {
      const reply = await client.db(db).command(commandOf(body, documents), { raw: true });
      return new Map(Object.entries(reply).map(([name, field]) => [name, fromRaw(field)]));
    },
    async *read(db, body): AsyncGenerator<Batch> {
      const cursor = client.db(db).runCursorCommand(commandOf(body), { raw: true });
      try {
        while (await cursor.hasNext()) yield joinDocuments(cursor.readBufferedDocuments() as Uint8Array[]);
      } finally {
        await cursor.close();
      }
    },
    close: () => client.close(),
  };
}
