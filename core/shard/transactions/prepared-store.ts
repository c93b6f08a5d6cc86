// A shard's prepared transactions, in a collection that replicates like any other.
//
// Each is a run of BSON documents, its request and then its changes, cut into numbered parts. Part 0 is written last
// and removed first, so a transaction is prepared exactly while that part exists. Other parts without it are leftovers.
import { decode, readInt32 } from "../../base/decode.ts";
import { encode } from "../../base/encode.ts";
import { Binary, type Doc, doc } from "../../base/values.ts";
import type { Dataset } from "../data/dataset.ts";
import { SystemCollection } from "../data/documents.ts";
import type { Steps } from "../job.ts";
import { bytesOf, type ChangeLog, readChange, SMALL_BYTES } from "./change-log.ts";
import type { TransactionChange } from "./changes.ts";
import type { CommitRequest } from "./messages.ts";
import { originOf } from "./outcomes.ts";

const PREPARED_NS = "config.preparedTransactions";
const PART_BYTES = 2 ** 20;
const PLACE_FIELDS = new Set(["transaction", "part"]);

export class PreparedStore {
  private readonly documents: SystemCollection;

  constructor(private readonly dataset: Dataset) {
    this.documents = new SystemCollection(dataset, PREPARED_NS);
  }

  /** Stores a prepared transaction. One that fits in a single part is stored without a pause. */
  *add({ id, name, remember }: CommitRequest, changes: ChangeLog): Steps<void> {
    const [first, ...others] = changes.pack();
    const head = Buffer.concat([encode(doc({ ...name, remember })), ...(first ? [first] : [])]);
    const parts = [head, ...others].flatMap(cutIntoParts);
    const stored = (part: number): Doc =>
      doc({ _id: idOf(id, part), transaction: id, part, data: new Binary(parts[part]) });
    for (let part = 1; part < parts.length; part++) {
      this.documents.put(stored(part));
      this.dataset.commit();
      yield this.dataset.store.backlog;
    }
    this.documents.put(stored(0), originOf(name));
  }

  /** Removes part 0, after which the transaction is no longer prepared. */
  removeHead({ id, name }: CommitRequest): void {
    this.documents.delete(idOf(id, 0), originOf(name));
  }

  *removeOtherParts(id: number): Steps<void> {
    for (let part = 1; this.documents.get(idOf(id, part)); part++) {
      this.documents.delete(idOf(id, part));
      yield this.dataset.store.backlog;
    }
  }

  /** Removes the leftovers, and returns the ids of the prepared transactions. It pauses only after large parts. */
  *survey(): Steps<number[]> {
    const collection = this.dataset.find(PREPARED_NS);
    const places: Doc[] = [];
    for (const { value } of collection ? this.dataset.view.entries(collection.records) : []) {
      places.push(decode(value, 0, PLACE_FIELDS));
      if (value.length > SMALL_BYTES / 8) yield;
    }
    const ids = places.filter((place) => place.get("part") === 0).map((place) => place.get("transaction") as number);
    for (const place of places) {
      const id = place.get("transaction") as number;
      if (ids.includes(id)) continue;
      this.documents.delete(idOf(id, place.get("part") as number));
      this.dataset.commit();
      yield;
    }
    return ids;
  }

  read(id: number): { request: CommitRequest; changes: Iterable<TransactionChange> } {
    const stored = this.documentsOf(id);
    const head = stored.next().value as Doc;
    const name = { sessionId: head.get("sessionId") as Binary, txnNumber: head.get("txnNumber") as bigint };
    function* changes(): Generator<TransactionChange> {
      for (const change of stored) yield readChange(change);
    }
    return { request: { id, name, remember: head.get("remember") === true }, changes: changes() };
  }

  /** A document may span several parts. */
  private *documentsOf(id: number): Generator<Doc> {
    let pieces: Buffer[] = [];
    let missing = 0;
    for (let part = 0; ; part++) {
      const stored = this.documents.get(idOf(id, part));
      if (!stored) return;
      const piece = bytesOf(stored.get("data"));
      pieces.push(piece);
      missing -= piece.length;
      if (missing > 0) continue;
      let rest: Buffer = Buffer.concat(pieces);
      for (; firstSize(rest) <= rest.length; rest = rest.subarray(firstSize(rest))) yield decode(rest);
      pieces = [rest];
      missing = firstSize(rest) - rest.length;
    }
  }
}

function idOf(transaction: number, part: number): string {
  return `${transaction}.${part}`;
}

/** Returns the size of the first document, or that of its length field if even that is incomplete. */
function firstSize(bytes: Buffer): number {
  return bytes.length < 4 ? 4 : readInt32(bytes, 0);
}

function cutIntoParts(bytes: Buffer): Buffer[] {
  const count = Math.ceil(bytes.length / PART_BYTES);
  return Array.from({ length: count }, (_, part) => bytes.subarray(part * PART_BYTES, (part + 1) * PART_BYTES));
}
