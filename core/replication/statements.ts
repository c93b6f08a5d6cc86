// What a member remembers of retryable writes, so that a retry gets the first answer and changes nothing.
//
// Each change that carries a statement's number puts one entry into a tree, in the change's own journal record.
// Secondaries derive the same entries from the oplog. They stay where they were made when a chunk moves, since the
// router asks every shard. The config store takes over those of a shard that is removed.
//
// A statement that runs as a transaction writes its entry itself, as a document of `TRANSACTED_NS`.
import { type KeyAt, type RecordKey, readRecordKey } from "../../bindings/engine/record-key.ts";
import type { TreeEntry } from "../../bindings/engine/view.ts";
import { type Batch, splitBatch } from "../base/batch.ts";
import type { Clock } from "../base/clock.ts";
import { asBuffer, decode, FieldCursor, readInt32 } from "../base/decode.ts";
import { BsonWriter } from "../base/encode.ts";
import { encodeKey } from "../base/keys.ts";
import { Binary, DateTime, type Doc, doc } from "../base/values.ts";
import type { Collection } from "../shard/data/collection.ts";
import type { Dataset } from "../shard/data/dataset.ts";
import type { Observer, Origin, ReplacedDocument } from "../shard/data/observer.ts";
import type { ChangeResult } from "../shard/messages.ts";
import type { ExecutedStatement, SessionHistory, StatementPage } from "./shard.ts";

export const STATEMENTS_TREE = "statements";
export const TRANSACTED_NS = "config.transactedStatements";
export const STATEMENT_LIFETIME_MS = 30 * 60_000;
const KINDS = ["insert", "update", "delete", "result"] as const;
/** A value has the transaction number, the time, the kind and a count; then the numbers, and perhaps a document for each. */
const AT = { seconds: 8, kind: 12, count: 13, numbers: 17 };
/** Each time so many entries have been put, twice as many are looked at for their age. */
const SWEEP_EVERY = 1024;

/** A page is named by one of these letters and its first key. */
const PAGES = { tree: "t", transacted: "c" };

const writer = new BsonWriter();

/** Returns the number of the statement behind one of a change's documents. */
export function statementAt({ request: { stmtId = 0, stmtIds }, position }: Origin, offset: number): number {
  if (position === undefined) return stmtId;
  return stmtIds ? stmtIds[position + offset] : stmtId + position + offset;
}

/** Returns the image of the document that a retried findAndModify must be given. */
export function imageOf({ request }: Origin): "before" | "after" | undefined {
  return (request as { returning?: "before" | "after" }).returning;
}

export function sessionKey(lsid: Binary): string {
  return String.fromCharCode(lsid.length()) + asBuffer(lsid.buffer).toString("latin1", 0, lsid.length());
}

/** Returns the document of `TRANSACTED_NS` that records a statement's result. */
export function transactedStatement(
  { lsid, txnNumber, stmtId }: { lsid: Binary; txnNumber: bigint; stmtId: number },
  { matched, modified, upsertedId, document }: ChangeResult,
  nowMs: number,
): Doc {
  beginValue("result", txnNumber, nowMs, 1);
  writer.int32(stmtId);
  writer.document(doc({ matched, modified, upsertedId, document }));
  const entry = new Binary(Buffer.from(writer.view()));
  return doc({ _id: transactedId(keyOf(sessionKey(lsid), stmtId)), storedAt: new DateTime(nowMs), entry });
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

  /** Forgets the tree's id. The caller has replaced the tree. */
  reload(): void {
    this.tree = undefined;
  }

  inserted(_collection: Collection, { bytes, count }: Batch, _keyAt: KeyAt, origin: Origin): void {
    if (origin.request.stmtId === undefined) return;
    this.begin("insert", origin, count);
    if (imageOf(origin)) writer.raw(bytes);
    else if (count === 1) writeIdOf(bytes);
    // A batch that no insert request has brought is a run of oplog entries, and each of them may be an upsert.
    else if (!("documents" in origin.request)) for (const document of splitBatch({ bytes, count })) writeIdOf(document);
    this.put(origin);
  }

  replaced(_collection: Collection, change: ReplacedDocument, origin: Origin): void {
    if (origin.request.stmtId === undefined) return;
    const image = imageOf(origin);
    this.begin("update", origin, 1);
    if (image) writer.raw(change[image]);
    this.put(origin);
  }

  deleted(_collection: Collection, { bytes }: Batch, _recordKeys: readonly RecordKey[], origin: Origin): void {
    if (origin.request.stmtId === undefined) return;
    this.begin("delete", origin, 1);
    if (imageOf(origin)) writer.raw(bytes);
    this.put(origin);
  }

  history(lsid: Binary): SessionHistory {
    const history = { txnNumber: -1n, statements: [] as ExecutedStatement[] };
    const session = sessionKey(lsid);
    for (const { value } of [
      ...entriesOfSession(this.dataset, session),
      ...transactedOfSession(this.dataset, session),
    ]) {
      const txnNumber = value.readBigInt64LE(0);
      if (txnNumber > history.txnNumber) Object.assign(history, { txnNumber, statements: [] });
      if (txnNumber < history.txnNumber) continue;
      const end = AT.numbers + 4 * value.readInt32LE(AT.count);
      for (let at = AT.numbers, rest = value.subarray(end); at < end; at += 4) {
        const document = rest.length > 0 ? rest.subarray(0, readInt32(rest, 0)) : undefined;
        if (document) rest = rest.subarray(document.length);
        history.statements.push({ stmtId: value.readInt32LE(at), kind: KINDS[value[AT.kind]], document });
      }
    }
    return history;
  }

  /** The tree's entries come first, and then the transacted ones. */
  page(from: string): StatementPage {
    const { dataset } = this;
    const isTransacted = from.startsWith(PAGES.transacted);
    const tree = isTransacted ? dataset.find(TRANSACTED_NS)?.records : dataset.systemTree(STATEMENTS_TREE);
    const page = tree === undefined ? [] : dataset.view.readEntries(tree, from.slice(1));
    if (page.length === 0) return { entries: [], next: isTransacted ? undefined : PAGES.transacted };
    const next = `${page[page.length - 1].key}\0`;
    if (!isTransacted) return { entries: page, next: PAGES.tree + next };
    return { entries: page.map(({ value }) => readTransacted(value)), next: PAGES.transacted + next };
  }

  /** Takes over another shard's entries. Of two with one key, the later write's is the one that can be retried. */
  adopt({ entries }: StatementPage): void {
    for (const entry of entries) {
      const value = asBuffer(entry.value);
      const own = this.dataset.view.get(this.requireTree(), entry.key);
      if (!own || own.readBigInt64LE(0) < value.readBigInt64LE(0)) this.store(entry.key, value);
    }
    this.dataset.commit();
  }

  private begin(kind: ExecutedStatement["kind"], origin: Origin, count: number): void {
    beginValue(kind, origin.request.txnNumber ?? 0n, this.clock.now(), count);
    for (let i = 0; i < count; i++) writer.int32(statementAt(origin, i));
  }

  private put(origin: Origin): void {
    const lsid = origin.request.lsid as Binary;
    if (this.session?.id !== lsid) this.session = { id: lsid, key: sessionKey(lsid) };
    this.store(keyOf(this.session.key, statementAt(origin, 0)), writer.view());
  }

  private store(key: string, value: Buffer): void {
    const tree = this.requireTree();
    this.dataset.view.put(tree, key, value);
    if (this.puts++ % SWEEP_EVERY === 0) this.sweep(tree);
  }

  private requireTree(): number {
    this.tree ??= this.dataset.systemTree(STATEMENTS_TREE) ?? this.dataset.setSystemTree(STATEMENTS_TREE);
    return this.tree;
  }

  private sweep(tree: number): void {
    const { view } = this.dataset;
    const expired = (this.clock.now() - STATEMENT_LIFETIME_MS) / 1000;
    const page = view.readEntries(tree, this.sweptUpTo, false, 2 * SWEEP_EVERY);
    for (const { key, value } of page) if (value.readUInt32LE(AT.seconds) < expired) view.remove(tree, key);
    this.sweptUpTo = page.length > 0 ? `${page[page.length - 1].key}\0` : "";
  }
}

export function* entriesOfSession(dataset: Dataset, prefix: string): Generator<TreeEntry> {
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

function* transactedOfSession(dataset: Dataset, session: string): Generator<TreeEntry> {
  const collection = dataset.find(TRANSACTED_NS);
  if (!collection) return;
  const [low, high] = [0, 0xffffff].map((number) => encodeKey(transactedId(keyOf(session, number))));
  for (const { key, value } of dataset.view.entries(collection.indexes[0].tree, low)) {
    if (key > high) return;
    yield readTransacted(collection.table.read(dataset.view, readRecordKey(value)) as Buffer);
  }
}

function readTransacted(bytes: Buffer): TreeEntry {
  const stored = decode(bytes);
  const [key, value] = ["_id", "entry"].map((name) => asBuffer((stored.get(name) as Binary).value()));
  return { key: key.toString("latin1"), value };
}

function transactedId(key: string): Binary {
  return new Binary(Buffer.from(key, "latin1"));
}

function keyOf(session: string, number: number): string {
  return session + String.fromCharCode(number >>> 16, (number >>> 8) & 0xff, number & 0xff);
}

function beginValue(kind: ExecutedStatement["kind"], txnNumber: bigint, nowMs: number, count: number): void {
  writer.reset().reserve(8);
  writer.length = writer.bytes.writeBigInt64LE(txnNumber, 0);
  writer.int32(nowMs / 1000);
  writer.byte(KINDS.indexOf(kind));
  writer.int32(count);
}

/** A stored document has `_id` first. */
function writeIdOf(document: Buffer): void {
  const id = new FieldCursor(document);
  id.next();
  const start = writer.open();
  writer.raw(document.subarray(id.start, id.end));
  writer.close(start);
}
