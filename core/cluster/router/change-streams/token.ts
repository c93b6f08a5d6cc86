// Resume tokens. As in MongoDB, `_data` is hexadecimal, starts with the cluster time, and sorts in the events' order.
//
//   82 <time> 01 <shard's name> 00        an event
//   ... 01 <number>                       a fragment of it
//   ... 02                                the invalidate that follows it
//   82 <time> 02                          a high-water mark: all up to and at this time is past
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import type { Doc, Timestamp } from "../../../base/values.ts";

/** A stream holds a timestamp as one number, so that it can be compared and stepped. */
export type StreamTime = bigint;

export interface Token {
  readonly data: string;
  readonly time: StreamTime;
  /** The token is that of this event, or of its fragment or invalidate. A high-water mark has no event. */
  readonly event: { readonly data: string; readonly shard: string } | undefined;
  readonly isInvalidate: boolean;
}

const HEXADECIMAL = /^(?:[0-9A-F]{2})*$/;
const LAYOUT = /^82(.{16})(?:02|(01((?:0[^0]|[^0].){1,255})00)(01.{4}|02)?)$/;
const MAX_DATA_LENGTH = 1024;

export function timeOf({ t, i }: Timestamp): StreamTime {
  return (BigInt(t) << 32n) | BigInt(i);
}

function hexadecimal(value: bigint | number, digits: number): string {
  return value.toString(16).toUpperCase().padStart(digits, "0");
}

function prefixAt(time: StreamTime): string {
  return `82${hexadecimal(time, 16)}`;
}

/** Makes the tokens of one shard's events. */
export function eventTokens(shard: string): (time: StreamTime) => string {
  const suffix = `01${Buffer.from(shard).toString("hex").toUpperCase()}00`;
  return (time) => prefixAt(time) + suffix;
}

export function fragmentToken(event: string, fragment: number): string {
  return `${event}01${hexadecimal(fragment, 4)}`;
}

export function invalidateToken(event: string): string {
  return `${event}02`;
}

export function highWaterMark(time: StreamTime): string {
  return `${prefixAt(time)}02`;
}

export function tokenDocument(data: string): Doc {
  return new Map().set("_data", data);
}

export function parseToken(token: Doc): Token {
  const given = token.get("_data");
  if (typeof given !== "string") {
    fail(40647, `Bad resume token: _data is missing or is not a string in ${formatValue(token)}`);
  }
  if (given.length > MAX_DATA_LENGTH) fail(50811, "The resume token is longer than any that Shardlite makes");
  const data = given.toUpperCase();
  if (!HEXADECIMAL.test(data)) fail("FailedToParse", "resume token string was not a valid hex string");
  const [, digits, event, shard, rest] = LAYOUT.exec(data) ?? fail(50811, `Shardlite made no resume token ${data}`);
  const time = BigInt(`0x${digits}`);
  return {
    data,
    time,
    event: event ? { data: prefixAt(time) + event, shard: Buffer.from(shard, "hex").toString() } : undefined,
    isInvalidate: rest === "02",
  };
}
