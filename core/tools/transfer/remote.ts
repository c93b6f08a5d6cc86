// An endpoint over the official driver.
import { BSONRegExp, Code, type Document } from "bson";
import type { MongoClient } from "mongodb";
import { toValue } from "../../api/codec/to-value.ts";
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

export function connectOptions(address: string): Document {
  return /serverSelectionTimeoutMS=/i.test(address) ? {} : { serverSelectionTimeoutMS: CONNECT_TIMEOUT_MS };
}

export async function openRemote(address: string): Promise<Endpoint> {
  const client = (await connectRemote(address, connectOptions(address))) as unknown as MongoClient;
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
