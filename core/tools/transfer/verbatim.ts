// Gets BSON through the official driver unchanged. Its own types cannot hold every value: undefined, dbPointer, far
// dates, text that is not UTF-8 and repeated names would all be refused or altered.
import { type Document, ObjectId } from "bson";
import { type Batch, splitBatch } from "../../base/batch.ts";
import { BsonWriter } from "../../base/encode.ts";
import { BsonType, type Doc, typeOf } from "../../base/values.ts";

/**
 * The driver has no public way to send raw bytes, but it lets an ObjectId write itself, after the type and the name.
 * A driver that did not would send an ObjectId, which no server takes in the place of a document.
 */
class Verbatim extends ObjectId {
  constructor(
    private readonly fieldName: string,
    private readonly type: number,
    private readonly content: Buffer,
  ) {
    super();
  }

  serializeInto(message: Uint8Array, at: number): number {
    message[at - Buffer.byteLength(this.fieldName) - 2] = this.type;
    message.set(this.content, at);
    return this.content.length;
  }
}

function arrayOf(documents: Batch): Buffer {
  const writer = new BsonWriter(documents.bytes.length + documents.count * 8 + 5);
  const start = writer.open();
  for (const [index, document] of splitBatch(documents).entries()) {
    writer.byte(BsonType.object);
    writer.name(String(index));
    writer.raw(document);
  }
  writer.close(start);
  return writer.view();
}

/** Returns the command in a form that the driver sends byte for byte. */
export function verbatimCommand(body: Doc, documents?: Batch): Document {
  const command: Document = {};
  for (const [name, value] of body) {
    if (typeof value !== "object") {
      command[name] = value;
      continue;
    }
    const writer = new BsonWriter();
    writer.value(typeOf(value), value);
    command[name] = new Verbatim(name, typeOf(value), writer.view());
  }
  if (documents) command.documents = new Verbatim("documents", BsonType.array, arrayOf(documents));
  return command;
}
