// An error may quote values of any size, and the reply that carries it must still be a valid document.
import { encodedSize } from "./encode.ts";
import type { DatabaseError } from "./errors.ts";
import { type Doc, MAX_DOCUMENT_BYTES } from "./values.ts";

const MAX_MESSAGE_LENGTH = 64 * 1024;
const MAX_DETAIL_BYTES = MAX_DOCUMENT_BYTES / 2;

export function reportedMessage({ message }: DatabaseError): string {
  return message.slice(0, MAX_MESSAGE_LENGTH);
}

/** The fields beside the code. One that is too large is replaced, as MongoDB replaces a validator's details. */
export function reportedInfo({ info }: DatabaseError): Doc {
  const reported: Doc = new Map(info);
  for (const [name, value] of reported) {
    if (value instanceof Map && encodedSize(value) > MAX_DETAIL_BYTES)
      reported.set(name, new Map([["truncated", true]]));
  }
  return reported;
}
