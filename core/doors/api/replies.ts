// Turns replies into the driver's results and errors.

import type { Document } from "bson";
import { decodeBatch } from "../../base/batch.ts";
import type { Reply, ReplyBody } from "../../base/request.ts";
import { type Doc, doc, double, type Numeric, toNumber } from "../../base/values.ts";
import type { BSONSerializeOptions } from "./codec/bson-options.ts";
import { docToObject } from "./codec/decoder.ts";
import { MongoServerError, MongoWriteConcernError } from "./errors.ts";

/** Returns the reply as it would come over the wire. */
export function replyToObject({ body, cursor }: Reply, bson?: BSONSerializeOptions): Document {
  const whole: Doc = new Map();
  if (cursor) {
    const { first, batch, extra = [], id, ns } = cursor;
    const documents = doc({ [first ? "firstBatch" : "nextBatch"]: decodeBatch(batch) });
    whole.set("cursor", new Map([...documents, ...extra, ...doc({ id, ns })]));
  }
  for (const [name, value] of body) whole.set(name, value);
  return docToObject(whole.set("ok", double(1)), bson?.raw ? { ...bson, raw: false } : bson);
}

export function checkWriteConcern(reply: Reply): Reply {
  if (reply.body.has("writeConcernError")) throw new MongoWriteConcernError(replyToObject(reply));
  return reply;
}

/** Returns the reply to a write of one statement, or throws that statement's error. */
export function checkWrite(reply: Reply): ReplyBody {
  const errors = checkWriteConcern(reply).body.get("writeErrors") as Doc[] | undefined;
  if (errors?.length) throw new MongoServerError(docToObject(errors[0]));
  return reply.body;
}

export function countIn(body: ReplyBody, name: string): number {
  return toNumber((body.get(name) ?? 0) as Numeric);
}
