// Sends documents to an endpoint in commands of bounded size, and reads the refusals in its replies.
import { type Batch, piecesOf } from "../../base/batch.ts";
import { FieldCursor, readInt32 } from "../../base/decode.ts";
import { BsonType, type Doc, doc, type Numeric, toNumber } from "../../base/values.ts";
import { type Endpoint, ifAllowed } from "../../doors/endpoint.ts";
import type { Namespace } from "./catalog.ts";

export interface Refusal {
  /** The document's place in its batch. */
  readonly index: number;
  readonly code: number;
  readonly message: string;
}

/** With this few, a reply has room for the message of every document, should all be refused. */
const MAX_WRITE_COUNT = 4000;
const MAX_WRITE_BYTES = 4 * 1024 * 1024;

/** Returns a batch in parts that each fit one command. */
export function writableParts(batch: Batch): Generator<Batch> {
  return piecesOf(batch, MAX_WRITE_COUNT, MAX_WRITE_BYTES);
}

export function refusalsOf(reply: Doc): Refusal[] {
  const concernError = reply.get("writeConcernError") as Doc | undefined;
  if (concernError) throw new Error(`The server did not confirm a write: ${concernError.get("errmsg")}`);
  return ((reply.get("writeErrors") ?? []) as Doc[]).map((error) => ({
    index: toNumber(error.get("index") as Numeric),
    code: toNumber(error.get("code") as Numeric),
    message: (error.get("errmsg") as string) || `error ${error.get("code")}`,
  }));
}

/** Runs a write command, and throws if a statement is refused. */
export async function writeStatements(endpoint: Endpoint, db: string, command: Doc): Promise<void> {
  const [refusal] = refusalsOf(await endpoint.run(db, command));
  if (refusal) throw new Error(`A write to ${db}.${[...command.values()][0]} was refused: ${refusal.message}`);
}

function hasEmptyTimestamp({ bytes }: Batch): boolean {
  for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) {
    for (const field = new FieldCursor(bytes, at); field.next(); ) {
      if (field.type === BsonType.timestamp && bytes.readBigInt64LE(field.valueAt) === 0n) return true;
    }
  }
  return false;
}

/** A server puts the time in the place of a top-level Timestamp(0, 0). Older ones refuse the option against that. */
export function keepingTimestamps(command: Doc, batch: Batch): Doc {
  return hasEmptyTimestamp(batch) ? command.set("bypassEmptyTsReplacement", true) : command;
}

/** Inserts into one collection all that the server accepts. */
export class Inserter {
  /** A copy `skipsValidation` if its user may, since its documents can be older than the rules. */
  constructor(
    private readonly endpoint: Endpoint,
    private readonly to: Namespace,
    private skipsValidation: boolean,
  ) {}

  async insert(batch: Batch): Promise<Refusal[]> {
    const { endpoint, to } = this;
    const command = keepingTimestamps(doc({ insert: to.name, ordered: false }), batch);
    if (this.skipsValidation) {
      const reply = await ifAllowed(endpoint.run(to.db, new Map(command).set("bypassDocumentValidation", true), batch));
      if (reply) return refusalsOf(reply);
      this.skipsValidation = false;
    }
    return refusalsOf(await endpoint.run(to.db, command, batch));
  }
}
