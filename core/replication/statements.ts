// What a member remembers of retryable writes, so that a retry gets the first answer and changes nothing.
//
// Each change that carries a statement's number puts one entry into a tree, in the change's own journal record.
// Secondaries derive the same entries from the oplog. They stay where they were made when a chunk moves, since the
// router asks every shard.
import type { Batch } from "../base/batch.ts";
import type { Clock } from "../base/clock.ts";
import { asBuffer, nameEnd, valueSize } from "../base/decode.ts";
import { BsonWriter } from "../base/encode.ts";
import type { Binary } from "../base/values.ts";
import type { Collection } from "../shard/data/collection.ts";
import type { Dataset } from "../shard/data/dataset.ts";
import type { Observer, Origin, Replacement } from "../shard/data/observer.ts";
import type { ExecutedStatement, SessionHistory } from "./shard.ts";

export const STATEMENTS_TREE = "statements";
const KINDS = ["insert", "update", "delete"] as const;
/** A value has the transaction number, the time, the kind and a count; then the numbers, and perhaps a document. */
const AT = { seconds: 8, kind: 12, count: 13, numbers: 17 };
const LIFETIME_SECONDS = 30 * 60;
/** Each time so many entries have been put, twice as many are looked at for their age. */
const SWEEP_EVERY = 1024;

const writer = new BsonWriter();

/** The number of the statement behind one of a change's documents. */
export function statementAt({ request: { stmtId = 0, stmtIds }, position }: Origin, offset: number): number {
  if (position === undefined) return stmtId;
  return stmtIds ? stmtIds[position + offset] : stmtId + position + offset;
}

/** Which image of the document a retried findAndModify must be given. */
export function imageOf({ request }: Origin): "before" | "after" | undefined {
  return (request as { returning?: "before" | "after" }).returning;
}

export function sessionKey(lsid: Binary): string {
  return String.fromCharCode(lsid.length()) + asBuffer(lsid.buffer).toString("latin1", 0, lsid.length());
}

export class Statements implements Observer {
  private tree: number | undefined;
  private session: { readonly id: Binary; readonly key: string } | undefined;
  private puts = 0;
  private sweptUpTo = "";

  constructor(
    private readonly dataset: Dataset,
    private readonly clock: Clock,
  ) {}

  /** Call it once the tree has been replaced. */
  reload(): void {
    this.tree = undefined;
  }

  inserted(_collection: Collection, { bytes, count }: Batch, _firstRecordId: number, origin: Origin): void {
    if (origin.request.stmtId === undefined) return;
    this.begin("insert", origin, count);
    if (imageOf(origin)) writer.raw(bytes);
    else if (count === 1) writeIdOf(bytes);
    this.put(origin);
  }

  replaced(_collection: Collection, change: Replacement, origin: Origin): void {
    if (origin.request.stmtId === undefined) return;
    const image = imageOf(origin);
    this.begin("update", origin, 1);
    if (image) writer.raw(change[image]);
    this.put(origin);
  }

  deleted(_collection: Collection, { bytes }: Batch, _recordIds: readonly number[], origin: Origin): void {
    if (origin.request.stmtId === undefined) return;
    this.begin("delete", origin, 1);
    if (imageOf(origin)) writer.raw(bytes);
    this.put(origin);
  }

  history(lsid: Binary): SessionHistory {
    const history = { txnNumber: -1n, statements: [] as ExecutedStatement[] };
    for (const { value } of entriesOfSession(this.dataset, sessionKey(lsid))) {
      const txnNumber = value.readBigInt64LE(0);
      if (txnNumber > history.txnNumber) Object.assign(history, { txnNumber, statements: [] });
      if (txnNumber < history.txnNumber) continue;
      const end = AT.numbers + 4 * value.readInt32LE(AT.count);
      const document = end < value.length ? value.subarray(end) : undefined;
      for (let at = AT.numbers; at < end; at += 4) {
        history.statements.push({ stmtId: value.readInt32LE(at), kind: KINDS[value[AT.kind]], document });
      }
    }
    return history;
  }

  private begin(kind: ExecutedStatement["kind"], origin: Origin, count: number): void {
    writer.reset().reserve(8);
    writer.length = writer.bytes.writeBigInt64LE(origin.request.txnNumber ?? 0n, 0);
    writer.int32(this.clock.now() / 1000);
    writer.byte(KINDS.indexOf(kind));
    writer.int32(count);
    for (let i = 0; i < count; i++) writer.int32(statementAt(origin, i));
  }

  private put(origin: Origin): void {
    const lsid = origin.request.lsid as Binary;
    const number = statementAt(origin, 0);
    if (this.session?.id !== lsid) this.session = { id: lsid, key: sessionKey(lsid) };
    this.tree ??= this.dataset.systemTree(STATEMENTS_TREE) ?? this.dataset.setSystemTree(STATEMENTS_TREE);
    const key = this.session.key + String.fromCharCode(number >>> 16, (number >>> 8) & 0xff, number & 0xff);
    this.dataset.view.put(this.tree, key, writer.view());
    if (this.puts++ % SWEEP_EVERY === 0) this.sweep(this.tree);
  }

  private sweep(tree: number): void {
    const { view } = this.dataset;
    const expired = this.clock.now() / 1000 - LIFETIME_SECONDS;
    const page = view.readEntries(tree, this.sweptUpTo, false, 2 * SWEEP_EVERY);
    for (const { key, value } of page) if (value.readUInt32LE(AT.seconds) < expired) view.remove(tree, key);
    this.sweptUpTo = page.length > 0 ? `${page[page.length - 1].key}\0` : "";
  }
}

export function* entriesOfSession(dataset: Dataset, prefix: string): Generator<{ key: string; value: Buffer }> {
  const tree = dataset.systemTree(STATEMENTS_TREE);
  // Most sessions have one entry or none, so the pages start small.
  for (let from = prefix, count = 2; tree !== undefined; count = Math.min(count * 8, 1024)) {
    const page = dataset.view.readEntries(tree, from, false, count);
    for (const entry of page) {
      if (!entry.key.startsWith(prefix)) return;
      yield entry;
    }
    if (page.length === 0) return;
    from = `${page[page.length - 1].key}\0`;
  }
}

/** A stored document has `_id` first. */
function writeIdOf(document: Buffer): void {
  const valueAt = nameEnd(document, 5) + 1;
  const start = writer.open();
  writer.raw(document.subarray(4, valueAt + valueSize(document, document[4], valueAt)));
  writer.close(start);
}
