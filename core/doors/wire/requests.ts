// Messages to requests. Every document is validated before anything reads it, and an insert's documents stay bytes.
import { kernel } from "../../../bindings/engine/kernel.ts";
import { type Batch, cutBatch, decodeBatch } from "../../base/batch.ts";
import { decode, FieldCursor, readInt32, readText } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise, repeat } from "../../base/pace.ts";
import type { Request } from "../../base/request.ts";
import { BsonType, type Doc, firstName, isDoc, MAX_BSON_DEPTH } from "../../base/values.ts";
import {
  BrokenStream,
  CHECKSUM_BYTES,
  checksumOf,
  Flag,
  HELLO_NAMES,
  MAX_BODY_BYTES,
  MESSAGE_HEADER_BYTES,
  Section,
} from "./protocol.ts";

const AFTER_FLAGS = MESSAGE_HEADER_BYTES + 4;
/** A reader must understand each of the low 16 flags that is set. */
const UNKNOWN_REQUIRED_FLAGS = 0xffff & ~(Flag.checksum | Flag.moreToCome);
const MIN_DOCUMENT_BYTES = 5;
/** A list of documents is decoded this much at a time, since a write may have 100,000 statements. */
const SLICE_BYTES = 128 * 1024;
const SKIP_AND_LIMIT_BYTES = 8;
const COMMAND_SUFFIX = ".$cmd";
const LEGACY_COMMANDS = new Set([
  ...HELLO_NAMES,
  "buildInfo",
  "buildinfo",
  "saslStart",
  "saslContinue",
  "authenticate",
]);

function validated(bytes: Buffer): Batch {
  const { count, problem, offset } = kernel().validate(bytes, MAX_BSON_DEPTH);
  if (problem === "tooDeep") fail("Overflow", `A document nests deeper than ${MAX_BSON_DEPTH} levels`);
  if (problem) fail("InvalidBSON", `The message holds malformed BSON, at byte ${offset} of a section`);
  return { bytes, count };
}

/** Returns the part at `start` that begins with its own length. */
function sizedPart(message: Buffer, start: number, end: number): Buffer {
  const size = start + 4 <= end ? readInt32(message, start) : 0;
  if (size < MIN_DOCUMENT_BYTES || size > end - start)
    fail("InvalidBSON", "A section's length does not fit its message");
  return message.subarray(start, start + size);
}

function holdsOnlyDocuments(bytes: Buffer, arrayStart: number): boolean {
  for (const item = new FieldCursor(bytes, arrayStart); item.next(); ) if (item.type !== BsonType.object) return false;
  return true;
}

/** Turns an array of documents into a batch where it lies, by moving each over the names before it. */
function packDocuments(bytes: Buffer, arrayStart: number): Batch {
  let end = arrayStart;
  let count = 0;
  for (const item = new FieldCursor(bytes, arrayStart); item.next(); count++) {
    bytes.copyWithin(end, item.valueAt, item.end);
    end += item.end - item.valueAt;
  }
  return { bytes: bytes.subarray(arrayStart, end), count };
}

function isInsertPayload(body: Doc, name: string): boolean {
  return name === "documents" && firstName(body) === "insert";
}

interface Command {
  readonly body: Doc;
  documents: Batch | undefined;
  /** The body's lists that still lack documents, and the bytes of those. */
  readonly unread: { readonly list: Doc[]; rest: Batch }[];
}

function addList(command: Command, name: string, batch: Batch): void {
  if (isInsertPayload(command.body, name)) {
    command.documents = batch;
    return;
  }
  const list: Doc[] = [];
  command.body.set(name, list);
  command.unread.push({ list, rest: batch });
}

function decodeLists({ unread }: Command): MaybePromise<void> {
  return repeat(() => {
    const last = unread.at(-1);
    if (!last) return false;
    const [slice, rest] = cutBatch(last.rest, last.rest.count, SLICE_BYTES);
    for (const document of decodeBatch(slice)) last.list.push(document);
    last.rest = rest;
    if (rest.count === 0) unread.pop();
    return unread.length > 0;
  });
}

function hasField({ body, documents }: Command, name: string): boolean {
  return body.has(name) || (documents !== undefined && name === "documents");
}

function readBody(bytes: Buffer): Command {
  if (bytes.length > MAX_BODY_BYTES) {
    fail("BSONObjectTooLarge", `The command has ${bytes.length} bytes, and the limit is ${MAX_BODY_BYTES}`);
  }
  validated(bytes);
  const command: Command = { body: new Map(), documents: undefined, unread: [] };
  for (const field = new FieldCursor(bytes); field.next(); ) {
    const { type, valueAt, end } = field;
    const name = field.name();
    if (hasField(command, name)) fail(40413, `The command has the field '${name}' twice`);
    const isList = type === BsonType.array && (end - valueAt > SLICE_BYTES || isInsertPayload(command.body, name));
    if (isList && holdsOnlyDocuments(bytes, valueAt)) {
      addList(command, name, packDocuments(bytes, valueAt));
    } else {
      command.body.set(name, field.value());
    }
  }
  return command;
}

function addSequences(command: Command, sections: Buffer[]): void {
  const names = new Set<string>();
  for (const section of sections) {
    const end = section.indexOf(0, 4);
    if (end < 0) fail("InvalidBSON", "A document sequence's name has no end");
    const name = readText(section, 4, end);
    if (names.has(name)) fail(40431, `The message has two document sequences named '${name}'`);
    if (hasField(command, name)) fail(40433, `'${name}' is both a field of the body and a document sequence`);
    names.add(name);
    addList(command, name, validated(section.subarray(end + 1)));
  }
}

/** Returns an OP_MSG's flags, once they and its checksum are found sound. */
export function readFlags(message: Buffer): number {
  if (message.length < AFTER_FLAGS) throw new BrokenStream("A message without flags");
  const flags = readInt32(message, MESSAGE_HEADER_BYTES);
  if (flags & UNKNOWN_REQUIRED_FLAGS) throw new BrokenStream("A message with an unknown required flag");
  const end = message.length - CHECKSUM_BYTES;
  if (flags & Flag.checksum && checksumOf(message, end) !== readInt32(message, end)) {
    throw new BrokenStream("A message with a wrong checksum");
  }
  return flags;
}

/** Reads an OP_MSG, whose memory the request takes over. */
export function readMessage(message: Buffer, flags: number): MaybePromise<Request> {
  const end = message.length - (flags & Flag.checksum ? CHECKSUM_BYTES : 0);
  const sequences: Buffer[] = [];
  let command: Command | undefined;
  for (let at = AFTER_FLAGS; at < end; ) {
    const kind = message[at];
    if (kind !== Section.body && kind !== Section.sequence) fail(40432, `The message has a section of kind ${kind}`);
    const section = sizedPart(message, at + 1, end);
    if (kind === Section.sequence) sequences.push(section);
    else command = command ? fail(40430, "The message has two bodies") : readBody(section);
    at += 1 + section.length;
  }
  if (!command) return fail(40587, "The message has no body");
  if (sequences.length > 0) addSequences(command, sequences);
  const { body, documents } = command;
  const db = body.get("$db") ?? fail(40571, "The command has no $db field");
  if (typeof db !== "string") return fail("TypeMismatch", "The command's $db field must be a string");
  body.delete("$db");
  const request: Request = { db, body, documents };
  return command.unread.length === 0 ? request : andThen(decodeLists(command), () => request);
}

/** Reads an OP_QUERY: flags, a namespace, a skip, a limit and the query. Only a handshake may come this way. */
export function readLegacyQuery(message: Buffer): Request {
  const end = message.indexOf(0, AFTER_FLAGS);
  if (end < 0) fail("InvalidBSON", "The query's namespace has no end");
  const namespace = readText(message, AFTER_FLAGS, end);
  const query = decode(validated(sizedPart(message, end + 1 + SKIP_AND_LIMIT_BYTES, message.length)).bytes);
  const wrapped = query.get("$query") ?? query.get("query");
  const body = isDoc(wrapped) && firstName(query)?.endsWith("query") ? wrapped : query;
  const name = namespace.endsWith(COMMAND_SUFFIX) ? firstName(body) : "find";
  if (!LEGACY_COMMANDS.has(name)) {
    fail("UnsupportedOpQueryCommand", `OP_QUERY cannot carry '${name}'. Use a driver that speaks OP_MSG.`);
  }
  return { db: namespace.slice(0, -COMMAND_SUFFIX.length), body, documents: undefined };
}
