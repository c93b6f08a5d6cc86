import { type Batch, cutBatch } from "../../base/batch.ts";
import { type Doc, doc, type Numeric, toNumber } from "../../base/values.ts";
import type { Namespace } from "./catalog.ts";
import type { Endpoint } from "./endpoint.ts";

export interface Refusal {
  /** The document's place in its batch. */
  readonly index: number;
  readonly code: number;
  readonly message: string;
}

/** Small enough that a reply has room for the message of every document, should all be refused. */
const MAX_WRITE_COUNT = 4000;
const MAX_WRITE_BYTES = 4 * 1024 * 1024;

/** A batch in parts that each fit one command. */
export function* writableParts(batch: Batch): Generator<Batch> {
  for (let rest = batch; rest.count > 0; ) {
    const [part, after] = cutBatch(rest, MAX_WRITE_COUNT, MAX_WRITE_BYTES);
    yield part;
    rest = after;
  }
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

/** Inserts all that the server accepts. A copy skips validation, since its documents may be older than the rules. */
export async function insertBatch(
  endpoint: Endpoint,
  to: Namespace,
  batch: Batch,
  isCopy: boolean,
): Promise<Refusal[]> {
  const command = doc({ insert: to.name, ordered: false, bypassDocumentValidation: isCopy || undefined });
  return refusalsOf(await endpoint.run(to.db, command, batch));
}
