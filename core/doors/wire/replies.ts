// Replies to messages. A cursor's documents are copied once, from their batch into the message.

import { type Batch, replyBytesOf } from "../../base/batch.ts";
import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { fail, toDatabaseError } from "../../base/errors.ts";
import type { ReplyBody } from "../../base/request.ts";
import { type CursorReply, type Reply, reportedInfo, reportedMessage } from "../../base/request.ts";
import { BsonType, Double, type Value } from "../../base/values.ts";
import { CHECKSUM_BYTES, checksumOf, Flag, MAX_BODY_BYTES, MAX_MESSAGE_BYTES, OpCode, Section } from "./protocol.ts";

export interface ReplyHeader {
  readonly id: number;
  readonly answers: number;
  readonly isLegacy: boolean;
  readonly flags: number;
}

const SUCCEEDED = new Double(1);
const FAILED = new Double(0);
const USUAL_FIELDS_BYTES = 384;
const DIGIT_ZERO = 48;

function writeBatch(writer: BsonWriter, batch: Batch): void {
  const start = writer.open();
  writer.reserve(replyBytesOf(batch));
  const source = batch.bytes;
  const target = writer.bytes;
  let to = writer.length;
  for (let index = 0, from = 0, digits = 1, nextPower = 10; index < batch.count; index++) {
    if (index === nextPower) {
      digits++;
      nextPower *= 10;
    }
    target[to] = BsonType.object;
    for (let place = digits, rest = index; place > 0; place--, rest = (rest / 10) | 0) {
      target[to + place] = DIGIT_ZERO + (rest % 10);
    }
    to += digits + 1;
    target[to++] = 0;
    const size = source.copy(target, to, from, from + readInt32(source, from));
    from += size;
    to += size;
  }
  writer.length = to;
  writer.close(start);
}

function writeFields(writer: BsonWriter, fields: ReplyBody): void {
  for (const [name, value] of fields) writer.field(name, value);
}

function writeCursor(writer: BsonWriter, cursor: CursorReply): void {
  writer.byte(BsonType.object);
  writer.name("cursor");
  const start = writer.open();
  writer.byte(BsonType.array);
  writer.name(cursor.first ? "firstBatch" : "nextBatch");
  writeBatch(writer, cursor.batch);
  if (cursor.extra) writeFields(writer, cursor.extra);
  writer.field("id", cursor.id);
  writer.field("ns", cursor.ns);
  writer.close(start);
}

function writeHeader(writer: BsonWriter, { id, answers, isLegacy, flags }: ReplyHeader): void {
  writer.int32(0);
  writer.int32(id);
  writer.int32(answers);
  writer.int32(isLegacy ? OpCode.reply : OpCode.message);
  writer.int32(flags);
  if (!isLegacy) {
    writer.byte(Section.body);
    return;
  }
  // No cursor (64 bits), starting from 0, one document.
  for (const word of [0, 0, 0, 1]) writer.int32(word);
}

export function encodeReply(header: ReplyHeader, { body, cursor }: Reply): Buffer {
  const writer = new BsonWriter(USUAL_FIELDS_BYTES + (cursor ? replyBytesOf(cursor.batch) : 0));
  writeHeader(writer, header);
  const start = writer.open();
  if (cursor) writeCursor(writer, cursor);
  writeFields(writer, body);
  if (!body.has("ok")) writer.field("ok", SUCCEEDED);
  writer.close(start);
  // A batch is cut to fit, unless it is one result that uses all the room that a stage or a change event is allowed.
  const limit = cursor?.batch.count === 1 ? MAX_MESSAGE_BYTES : start + MAX_BODY_BYTES;
  if (writer.length > limit) fail("BSONObjectTooLarge", `The reply would have ${writer.length - start} bytes`);
  const hasChecksum = header.flags & Flag.checksum;
  writer.setInt32(0, writer.length + (hasChecksum ? CHECKSUM_BYTES : 0));
  if (hasChecksum) writer.int32(checksumOf(writer.bytes, writer.length));
  return writer.view();
}

export function failureReply(thrown: unknown): Reply {
  const error = toDatabaseError(thrown);
  const body = new Map<string, Value>([
    ["ok", FAILED],
    ["errmsg", reportedMessage(error)],
    ["code", error.code],
    ["codeName", error.codeName],
    ...reportedInfo(error),
  ]);
  if (error.labels.length > 0) body.set("errorLabels", error.labels);
  return { body };
}
