// NeDB's files: a log of JSON lines, in which a later line replaces or deletes an earlier one with the same _id.
import { decodeBatch, joinDocuments, splitBatch } from "../../base/batch.ts";
import { encode } from "../../base/encode.ts";
import { type Doc, doc, isDoc, type Value } from "../../base/values.ts";
import type { TextInput } from "./input.ts";
import { readJson } from "./json.ts";
import type { FileContents, ReadBatch } from "./reader.ts";

const LOG_FIELDS = new Set(["_id", "$$deleted", "$$indexCreated", "$$indexRemoved"]);
const MARKS = ["deleted", "indexCreated", "indexRemoved", "date"].map((name) => `"$$${name}":`);
/** NeDB makes ids of 16 letters and digits. Both cases must occur, which sets them apart from hex. */
const OWN_ID = /^\{.*"_id":"(?=[^"]*[a-z])(?=[^"]*[A-Z])[A-Za-z\d]{16}"/;
/** NeDB holds its file in one string, so a larger file is not its own. */
const MAX_FILE_BYTES = 512 * 1024 * 1024;

export async function isNedb(text: TextInput, head: string, size: number): Promise<boolean> {
  if (size > MAX_FILE_BYTES || !head.startsWith('{"')) return false;
  if (OWN_ID.test(head)) return true;
  let tail: Buffer = Buffer.alloc(0);
  for await (const chunk of text.chunks()) {
    const seam = Buffer.concat([tail, chunk.subarray(0, 32)]);
    if ([seam, chunk].some((bytes) => bytes.includes("$$") && MARKS.some((mark) => bytes.includes(mark)))) return true;
    tail = chunk.subarray(-32);
  }
  return false;
}

function indexOf(created: Doc): Doc {
  const fields = [created.get("fieldName")].flat().flatMap((name) => String(name).split(","));
  return doc({
    key: new Map(fields.map((field) => [field, 1])),
    name: fields.map((field) => `${field}_1`).join("_"),
    unique: created.get("unique") || undefined,
    sparse: created.get("sparse") || undefined,
    expireAfterSeconds: created.get("expireAfterSeconds"),
  });
}

function identityOf(id: Value): string {
  return encode(doc({ id })).toString("latin1");
}

export async function openNedb(text: TextInput, notes: string[]): Promise<FileContents> {
  const lastVersions = new Map<string | number, number>();
  const indexes = new Map<string, Doc>();
  let position = 0;
  for await (const { documents } of readJson(text)) {
    for (const entry of decodeBatch(documents, LOG_FIELDS)) {
      const { _id, $$deleted, $$indexCreated, $$indexRemoved } = Object.fromEntries(entry);
      const identity = _id === undefined ? position : identityOf(_id);
      if (isDoc($$indexCreated)) indexes.set(String($$indexCreated.get("fieldName")), indexOf($$indexCreated));
      else if ($$indexRemoved !== undefined) indexes.delete(String($$indexRemoved));
      else if ($$deleted === true) lastVersions.delete(identity);
      else lastVersions.set(identity, position);
      position++;
    }
  }
  indexes.delete("_id");
  const live = new Set(lastVersions.values());
  notes.push(`Read as NeDB's log: ${live.size} of its ${position} entries are the last version of a document.`);
  return { indexes: [...indexes.values()], rows: () => liveRows(text, live) };
}

async function* liveRows(text: TextInput, live: ReadonlySet<number>): AsyncGenerator<ReadBatch> {
  let first = 0;
  for await (const { documents, lines, bad } of readJson(text)) {
    const isLive = (_: unknown, index: number): boolean => live.has(first + index);
    yield { documents: joinDocuments(splitBatch(documents).filter(isLive)), lines: lines.filter(isLive), bad };
    first += documents.count;
  }
}
