// Lets an update work on just the top-level fields that it names. Only those are decoded, and the new document is the
// old one's bytes with those fields written anew.
import { encodeText } from "../../../bindings/engine/text.ts";
import { FieldCursor, readInt32 } from "../../base/decode.ts";
import type { BsonWriter } from "../../base/encode.ts";
import type { Doc, Value } from "../../base/values.ts";

/** Some fields of a stored document. */
export interface PartialDocument {
  /** They are in the stored order. */
  readonly fields: Doc;
  /** The start and the end of each in the document's bytes. */
  readonly spans: readonly number[];
}

export class FieldEditor {
  private readonly encodedNames: readonly Uint8Array[];

  constructor(private readonly names: readonly string[]) {
    this.encodedNames = names.map((name) => encodeText(name));
  }

  /** Returns undefined if the document has one of the names twice, for which the whole of it must be decoded. */
  read(bytes: Buffer): PartialDocument | undefined {
    const fields: Doc = new Map();
    const spans: number[] = [];
    for (const field = new FieldCursor(bytes); field.next(); ) {
      const index = this.indexOfName(bytes, field.start + 1, field.valueAt - 1);
      if (index < 0) continue;
      fields.set(this.names[index], field.value());
      if (spans.push(field.start, field.end) > 2 * fields.size) return undefined;
    }
    return { fields, spans };
  }

  private indexOfName(bytes: Buffer, start: number, end: number): number {
    const { encodedNames } = this;
    for (let index = 0; index < encodedNames.length; index++) {
      const name = encodedNames[index];
      if (name.length !== end - start) continue;
      let same = 0;
      while (same < name.length && name[same] === bytes[start + same]) same++;
      if (same === name.length) return index;
    }
    return -1;
  }
}

/** Writes the document with `changed` in place of the part. Fields keep their places, and new ones go at the end. */
export function writeEdited(writer: BsonWriter, bytes: Buffer, { fields, spans }: PartialDocument, changed: Doc): void {
  const start = writer.open();
  let copied = 4;
  let span = 0;
  let kept = 0;
  for (const [name, before] of fields) {
    const after: Value | undefined = changed.get(name);
    if (after !== undefined) kept++;
    if (!Object.is(after, before)) {
      writer.copy(bytes, copied, spans[span]);
      if (after !== undefined) writer.field(name, after);
      copied = spans[span + 1];
    }
    span += 2;
  }
  writer.copy(bytes, copied, readInt32(bytes, 0) - 1);
  if (changed.size > kept) for (const [name, value] of changed) if (!fields.has(name)) writer.field(name, value);
  writer.close(start);
}
