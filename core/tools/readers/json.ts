// Files of JSON documents: one a line, one after another in any layout, in arrays, or in an array within a wrapper.

import { isUtf8 } from "node:buffer";
import { decode } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { LenientDialect } from "../../base/json/lenient.ts";
import { JsonParser } from "../../base/json/parser.ts";
import { Byte, CUT_SHORT, END_OF_TEXT, JsonError } from "../../base/json/scanner.ts";
import { BsonType, type Doc, isDoc, MAX_DOCUMENT_BYTES, type Value } from "../../base/values.ts";
import { parseNumber } from "../../query/expression/number-conversion.ts";
import { readDate } from "./dates.ts";
import { BYTE_ORDER_MARK, NOT_UTF8, type TextInput } from "./input.ts";
import { DocumentCollector, type FileContents, type ReadBatch } from "./reader.ts";

/** No document of 16 MB needs more text than this, short of absurd padding. */
const MAX_TEXT_BYTES = 100 * 1024 * 1024;
const TOO_LARGE =
  "the document is over the limit of 16 MB. If it wraps an array of documents, name that with --records";
const MAX_INDENT = 64;
const DIALECT = new LenientDialect({ number: parseNumber, date: readDate });
const textParser = new JsonParser(new BsonWriter(), DIALECT);

/** Returns the value of a whole text. Throws a JsonError. */
export function parseExtendedJson(text: string): Value {
  return textParser.parse(text);
}

class JsonReader {
  private readonly collector = new DocumentCollector();
  private readonly parser = new JsonParser(this.collector.writer, DIALECT);
  private isInArray = false;
  /** After a syntax error, reading resumes at the next line that starts with these bytes. */
  private restart: Buffer | undefined;
  /** This is set once the rest of the file cannot be read. */
  failure: Error | undefined;

  /** How many objects of the wrapper are open. */
  private depth = 0;
  hasFoundRecords = false;

  constructor(
    private readonly text: TextInput,
    private readonly recordsPath?: readonly string[],
  ) {}

  get unreadBytes(): number {
    return this.parser.bytes.length - this.parser.at;
  }

  read(chunks: Buffer[], isLast: boolean): ReadBatch {
    const { parser } = this;
    // Some of what was read stays, for the indent of the document that was cut short.
    const kept = Math.min(parser.at, MAX_INDENT);
    parser.bytes = Buffer.concat([parser.bytes.subarray(parser.at - kept), ...chunks]);
    parser.at = kept;
    while (!this.failure && this.findRestart() && this.step(isLast));
    if (isLast && !this.failure && !this.restart && (this.isInArray || this.depth > 0 || this.unreadBytes > 0)) {
      this.collector.refuse(parser.line - 1, "the file ends inside an array or a comment, so it may be cut short");
    }
    return this.collector.take();
  }

  private findRestart(): boolean {
    const { parser, restart } = this;
    if (!restart) return true;
    const found = parser.bytes.indexOf(restart, parser.at);
    parser.moveTo(found < 0 ? parser.bytes.length - restart.length : found);
    if (found >= 0) this.restart = undefined;
    return found >= 0;
  }

  /** Reads one document or separator. Returns false when more bytes are needed. */
  private step(isLast: boolean): boolean {
    const { parser } = this;
    const byte = parser.peek();
    if (byte === END_OF_TEXT) return false;
    if (byte === Byte.backtick) return this.passFence();
    if (this.recordsPath && !this.isInArray) return this.stepInWrapper(byte, this.recordsPath, isLast);
    if (byte === (this.isInArray ? Byte.closeArray : Byte.openArray)) this.isInArray = !this.isInArray;
    else if (byte === BYTE_ORDER_MARK[0] && parser.bytes.indexOf(BYTE_ORDER_MARK, parser.at) === parser.at)
      parser.at += 2;
    else if (byte !== Byte.comma) return this.document(isLast);
    parser.at++;
    return true;
  }

  private stepInWrapper(byte: number, path: readonly string[], isLast: boolean): boolean {
    const { parser } = this;
    if (this.depth === 0 && byte === Byte.openObject) this.depth++;
    else if (this.depth > 0 && byte === Byte.closeObject) this.depth--;
    else if (this.depth > 0 && byte !== Byte.comma) return this.wrapperField(path, isLast);
    else if (byte !== Byte.comma) throw new Error(`Line ${parser.line}: --records needs a document in { } here`);
    parser.at++;
    return true;
  }

  /** Enters a field that is on the way to the records, or passes any other. */
  private wrapperField(path: readonly string[], isLast: boolean): boolean {
    const { parser } = this;
    const { at, line } = parser;
    try {
      const isOnPath = parser.label() === path[this.depth - 1];
      const isEnd = this.depth === path.length;
      if (isOnPath && parser.peek() === (isEnd ? Byte.openArray : Byte.openObject)) {
        parser.at++;
        this.isInArray = isEnd;
        this.hasFoundRecords ||= isEnd;
        if (!isEnd) this.depth++;
        return true;
      }
      parser.value(0);
      // A number at the end of the bytes may go on in the next chunk.
      if (parser.peek() === END_OF_TEXT) throw CUT_SHORT;
      return true;
    } catch (error) {
      if (!(error instanceof JsonError)) throw error;
      if (!this.mayContinue(error, isLast)) throw new Error(`Line ${parser.line}: ${error.message}`);
      Object.assign(parser, { at, line });
      return false;
    } finally {
      this.collector.discard();
    }
  }

  /** Near the end of the bytes, a fault may be only a token that the next chunk completes. */
  private mayContinue(error: JsonError, isLast: boolean): boolean {
    return !isLast && (error === CUT_SHORT || this.unreadBytes < MAX_INDENT);
  }

  /** JSON that was copied from a chat or a README may still stand between Markdown's fences. */
  private passFence(): boolean {
    const end = this.parser.bytes.indexOf(Byte.newline, this.parser.at);
    this.parser.moveTo(end);
    return end >= 0;
  }

  private document(isLast: boolean): boolean {
    const { parser, collector } = this;
    const { at, line } = parser;
    parser.fault = undefined;
    try {
      const type = parser.value(0);
      if (type !== BsonType.object) {
        if (parser.at === parser.bytes.length) throw CUT_SHORT;
        if (!this.isInArray) throw new JsonError("it is not a document in { }");
        parser.fault = "it is not a document in { }";
      }
      if (this.text.isDamaged && !isUtf8(parser.bytes.subarray(at, parser.at))) parser.fault = NOT_UTF8;
      if (collector.pendingBytes > MAX_DOCUMENT_BYTES) parser.fault ??= TOO_LARGE;
      if (parser.fault) collector.refuse(line, parser.fault);
      else collector.keep(line);
      return true;
    } catch (error) {
      if (!(error instanceof JsonError)) throw error;
      const mayContinue = this.mayContinue(error, isLast);
      const place = parser.line === line || error === CUT_SHORT ? "" : ` on line ${parser.line}`;
      Object.assign(parser, { at, line });
      collector.discard();
      if (mayContinue && this.unreadBytes < MAX_TEXT_BYTES) return false;
      this.skipDocument(mayContinue ? TOO_LARGE : error.message + place);
      return true;
    }
  }

  /** The next document is taken to start the next line with the same indent. */
  private skipDocument(message: string): void {
    const { bytes, at, line } = this.parser;
    const before = bytes.toString("latin1", Math.max(0, at - MAX_INDENT), at);
    const indent = /(?:^|\n)([ \t]*)$/.exec(before)?.[1];
    if (indent === undefined && this.isInArray) {
      this.failure = new Error(`Line ${line}: ${message}. The rest of the array cannot be read`);
      return;
    }
    this.collector.refuse(line, message);
    this.restart = Buffer.from(`\n${indent ?? ""}{`);
  }
}

export async function* readJson(text: TextInput, records?: string): AsyncGenerator<ReadBatch> {
  const reader = new JsonReader(text, records?.split("."));
  let waiting: Buffer[] = [];
  let waitingBytes = 0;
  for await (const chunk of text.chunks()) {
    waiting.push(chunk);
    waitingBytes += chunk.length;
    // A long document is parsed again from its start, so each try gets at least twice the text.
    if (waitingBytes < reader.unreadBytes) continue;
    yield reader.read(waiting, false);
    if (reader.failure) throw reader.failure;
    waiting = [];
    waitingBytes = 0;
  }
  yield reader.read([...waiting, Buffer.from("\n")], true);
  if (reader.failure) throw reader.failure;
  if (records !== undefined && !reader.hasFoundRecords) throw new Error(`The file has no array at "${records}"`);
}

function* recordPaths(document: Doc): Generator<string> {
  for (const [name, value] of document) {
    if (Array.isArray(value) && value.length > 1 && value.every(isDoc)) yield name;
    else if (isDoc(value)) for (const path of recordPaths(value)) yield `${name}.${path}`;
  }
}

/** A file of one document is often a wrapper, as GeoJSON and the answers of web services are. A note says so. */
export function openJson(text: TextInput, records: string | undefined, notes: string[]): FileContents {
  return {
    async *rows(): AsyncGenerator<ReadBatch> {
      let count = 0;
      let first: Uint8Array | undefined;
      for await (const rows of readJson(text, records)) {
        count += rows.documents.count;
        if (rows.documents.count > 0) first = count === 1 ? rows.documents.bytes : undefined;
        yield rows;
      }
      const [path] = first && records === undefined ? recordPaths(decode(first)) : [];
      if (path) notes.push(`The file is one document. To read the items of "${path}" instead, pass --records ${path}.`);
    },
  };
}
