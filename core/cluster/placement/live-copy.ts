// Copies a collection into a temporary one, on any shards and under any key, while writes go on.
//
// The donors' change capture only says which `_id`s to look at again. Each is then removed from the copy and read anew,
// so the order in which the donors report does not matter.

import { type Batch, decodeBatch, piecesOf } from "../../base/batch.ts";
import { CatchUp } from "../../base/catch-up.ts";
import { ONLY_ID } from "../../base/decode.ts";
import { type DatabaseError, fail, hasCode } from "../../base/errors.ts";
import { encodeKey, type Key } from "../../base/keys.ts";
import { mustYield, nextSlice, release, scatter } from "../../base/pace.ts";
import { type Doc, doc, MAX_DOCUMENT_BYTES, MAX_KEY, MIN_KEY, type Value } from "../../base/values.ts";
import { parseDeleteStatement, parseQuery, type QueryText } from "../../query/query.ts";
import type { Shard } from "../../replication/shard.ts";
import { gatherByOwner, Partitioner, type ShardKey } from "../../shard/shard-key.ts";
import type { ChunkSpec } from "../config/routing-table.ts";
import type { WriteGates } from "../router/gates.ts";
import type { Operation } from "../router/operation.ts";
import { type Destination, unrouted } from "../router/route.ts";
import { ShardCursor } from "../router/shard-cursor.ts";
import { sendRequest } from "../router/shard-request.ts";

export interface CopyPlan {
  readonly source: Destination;
  readonly donors: readonly Shard[];
  /** The temporary collection exists on each recipient. */
  readonly temporary: string;
  readonly recipients: readonly Shard[];
  /** A copy without a layout has one recipient. */
  readonly layout?: { readonly key: ShardKey; readonly chunks: readonly ChunkSpec[] };
}

const PIECE_DOCUMENTS = 1024;
const PIECE_BYTES = 1024 * 1024;
const MAX_CONFLICTS = 100_000;

/** Gives `visit` each piece of a query's answer, and lets the event loop turn between them. */
export async function scan(
  operation: Operation,
  shard: Shard,
  source: Destination,
  query: QueryText,
  visit: (documents: Batch) => unknown,
): Promise<void> {
  const first = await sendRequest("find", operation, source, shard, {
    query: parseQuery(query),
    batchSize: PIECE_DOCUMENTS,
  });
  const cursor = new ShardCursor(operation, shard, first);
  try {
    while (!cursor.isDone) {
      const { bytes, count } = await cursor.next(PIECE_DOCUMENTS, MAX_DOCUMENT_BYTES);
      for (const piece of piecesOf({ bytes, count }, PIECE_DOCUMENTS, PIECE_BYTES)) {
        await visit(piece);
        if (mustYield()) await nextSlice();
      }
    }
  } finally {
    cursor.close();
  }
}

function* filtersOf(ids: readonly Value[]): Generator<Doc> {
  for (let at = 0; at < ids.length; at += PIECE_DOCUMENTS)
    yield doc({ _id: { $in: ids.slice(at, at + PIECE_DOCUMENTS) } });
}

export class LiveCopy {
  copied = 0;
  private readonly donations = new Map<Shard, number>();
  private readonly partitioner: Partitioner | undefined;
  /** The `_id`s whose documents the copy may have wrong. */
  private stale = new Map<Key, Value>();
  /** A duplicate key in the copy may come from a stale document, so it counts only once writes are blocked. */
  private conflict: DatabaseError | undefined;
  private readonly passes = new CatchUp({ small: PIECE_DOCUMENTS, maxPressure: 2 });

  constructor(
    private readonly operation: Operation,
    readonly plan: CopyPlan,
  ) {
    const { layout, recipients } = plan;
    this.partitioner =
      layout &&
      new Partitioner(
        layout.key,
        layout.chunks.map(({ min }) => layout.key.keyOfBound(min)),
        layout.chunks.map(({ shard }) => recipients.findIndex(({ name }) => name === shard)),
      );
  }

  async clone(): Promise<void> {
    const { source, donors } = this.plan;
    const everything = { keyPattern: doc({ _id: 1 }), min: doc({ _id: MIN_KEY }), max: doc({ _id: MAX_KEY }) };
    for (const donor of donors)
      this.donations.set(donor, await donor.send({ kind: "startDonation", ns: source.ns, ...everything }));
    await this.copy(doc());
  }

  /**
   * Ends when a pass has little to do. Writers who outrun the passes are throttled, and if that does not help either, as
   * with one long update, it ends anyway.
   */
  async catchUp(gates: WriteGates): Promise<void> {
    const { passes, plan } = this;
    // A pass finds what was written during the one before.
    const pass = (onProgress?: () => void): Promise<number> => this.refresh(onProgress);
    while (passes.goesOn(await (passes.pressure > 0 ? gates.throttle(plan.source.ns, pass) : pass())));
  }

  /** After a `refresh` during which writes waited, the copy is exact unless it breaks a unique index. */
  checkExact(): void {
    if (this.conflict) throw this.conflict;
  }

  close(): void {
    for (const [donor, donation] of this.donations) release(() => donor.send({ kind: "endDonation", donation }));
    this.donations.clear();
  }

  /** Copies the documents that have changed. Returns how many `_id`s it has looked at. */
  async refresh(onProgress?: () => void): Promise<number> {
    const { operation } = this;
    const { temporary, recipients } = this.plan;
    for (const [donor, donation] of this.donations) await this.collectChanges(donor, donation);
    const ids = [...this.stale.values()];
    this.stale = new Map();
    this.conflict = undefined;
    for (const filter of filtersOf(ids)) {
      await scatter(recipients, (shard) =>
        sendRequest("delete", operation, unrouted(temporary), shard, {
          ...parseDeleteStatement({ filter, multi: true }),
          fromMigrate: true,
        }),
      );
      if (mustYield()) await nextSlice();
      onProgress?.();
    }
    for (const filter of filtersOf(ids)) {
      await this.copy(filter);
      onProgress?.();
    }
    return ids.length;
  }

  /** Takes the changes that are waiting now. It does not chase those that come meanwhile. */
  private async collectChanges(donor: Shard, donation: number): Promise<void> {
    for (let left = Number.POSITIVE_INFINITY; left > 0; ) {
      const { deletes, upserts, remaining } = await donor.send({ kind: "nextDonatedChanges", donation });
      for (const batch of [deletes, upserts])
        for (const changed of decodeBatch(batch, ONLY_ID)) this.markStale(changed);
      left = Math.min(left - deletes.count - upserts.count, remaining);
      if (mustYield()) await nextSlice();
    }
  }

  private markStale(document: Doc): void {
    const id = document.get("_id") ?? null;
    this.stale.set(encodeKey(id), id);
  }

  private async copy(filter: Doc): Promise<void> {
    const { source, donors } = this.plan;
    for (const donor of donors) await scan(this.operation, donor, source, { filter }, (batch) => this.store(batch));
  }

  private async store(batch: Batch): Promise<void> {
    const { temporary, recipients } = this.plan;
    await scatter(this.sharesOf(batch), async (documents, at) => {
      if (documents.count === 0) return;
      const request = {
        documents,
        ordered: false,
        bypassValidation: true,
        keepEmptyTimestamps: true,
        fromMigrate: true,
      };
      const { errors } = await sendRequest("insert", this.operation, unrouted(temporary), recipients[at], request);
      const ids = errors.length > 0 ? decodeBatch(documents, ONLY_ID) : [];
      for (const { index, error } of errors) {
        if (!hasCode(error, "DuplicateKey") || (this.conflict && this.stale.size > MAX_CONFLICTS)) throw error;
        this.conflict = error;
        this.markStale(ids[index]);
      }
    });
    this.copied += batch.count;
  }

  private sharesOf(batch: Batch): Batch[] {
    if (!this.partitioner) return [batch];
    const owners = this.partitioner.ownersOf(batch);
    if (owners.includes(-1)) fail("ShardKeyNotFound", "A document has an array in a field of the new shard key");
    return gatherByOwner(batch, owners, this.plan.recipients.length);
  }
}
