// Writes each change to a primary's dataset into its oplog, in MongoDB's shape and in the change's own journal record.

import type { KeyAt, RecordKey } from "../../../bindings/engine/record-key.ts";
import type { Batch } from "../../base/batch.ts";
import { FieldCursor, readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { Binary, BsonType, type Doc, doc, Timestamp } from "../../base/values.ts";
import { isProfile } from "../../shard/data/catalog.ts";
import type { Collection } from "../../shard/data/collection.ts";
import type { Observer, Origin, ReplacedDocument, Versions } from "../../shard/data/observer.ts";
import type { Member } from "../../shard/member.ts";
import type { StagedCommit, StagePlan, StagingObserver } from "../../shard/transactions/stage.ts";
import { imageOf, statementAt } from "../statements.ts";
import { describeChange, describeCreation, describeDrop, describeRename, type OplogCommand } from "./commands.ts";
import type { Oplog } from "./oplog.ts";
import { NO_SCOPES, ScopeReader, type Scopes, scopesOfCollection } from "./scopes.ts";
import { type OplogEnd, ReservedTimes, StagedOplog, TransactionTime } from "./transactions.ts";

const transactionTime = new TransactionTime();
const writer = new BsonWriter(64 * 1024);
const NO_USER = new Binary(new Uint8Array(32));
const HALF = 2 ** 32;

/** All entries of a collection share these fields and scopes. */
interface Head {
  readonly fields: Buffer;
  readonly scopes: Scopes;
}

export function isReplicated(ns: string): boolean {
  return !ns.startsWith("local.") && !isProfile(ns);
}

/** Returns whether the change makes no change event. */
function isHidden({ fromMigrate, request }: Origin): boolean {
  return fromMigrate === true || request.fromMigrate === true;
}

export class Recorder implements Observer {
  term = 1;
  /** This is called after each append, before its commit. */
  onAppend: (() => void) | undefined;
  private readonly heads = new WeakMap<Collection, Head>();
  /** A rename's dropped target is kept here, since the drop and the rename make one entry. */
  private renameTarget: Collection | undefined;
  private session: { readonly id: Binary; readonly bytes: Buffer } | undefined;
  private count = 0;
  private first = new Timestamp({ t: 0, i: 0 });
  private wallMs = 0;

  constructor(
    protected readonly member: Member,
    private readonly oplog: OplogEnd,
    /** The recorder of a stage uses timestamps that were reserved for it. */
    private readonly reserved?: ReservedTimes,
  ) {}

  inserted(collection: Collection, { bytes, count }: Batch, _keyAt: KeyAt | undefined, origin: Origin): void {
    if (!isReplicated(collection.ns)) return;
    this.begin(count);
    for (let at = 0, i = 0; i < count; i++) {
      const document = bytes.subarray(at, at + readInt32(bytes, at));
      const start = this.open("i", collection, origin, i);
      rawField("o", document);
      this.documentKey("o2", collection, document);
      this.close(start);
      at += document.length;
    }
    this.endChanges(collection, origin);
  }

  replaced(collection: Collection, { before, after, diff }: Omit<ReplacedDocument, "recordKey">, origin: Origin): void {
    if (!isReplicated(collection.ns)) return;
    const changes = diff?.();
    this.begin(1);
    const start = this.open("u", collection, origin, 0);
    if (changes) writer.field("o", new Map().set("$v", 2).set("diff", changes));
    else rawField("o", after);
    this.documentKey("o2", collection, before);
    if (collection.keepsImages) rawField("preImage", before);
    this.close(start);
    this.endChanges(collection, origin);
  }

  deleted(collection: Collection, { bytes, count }: Batch, _recordKeys: readonly RecordKey[], origin: Origin): void {
    if (!isReplicated(collection.ns) || count === 0) return;
    this.begin(count);
    for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) {
      const start = this.open("d", collection, origin, 0);
      const document = bytes.subarray(at, at + readInt32(bytes, at));
      this.documentKey("o", collection, document);
      if (collection.keepsImages && !isHidden(origin)) rawField("preImage", document);
      this.close(start);
    }
    this.endChanges(collection, origin);
  }

  /** Records another shard's change as a no-op that has the fields of the change's own entry. */
  relayed(collection: Collection, { before, after, diff }: Versions, given: Origin): void {
    const origin: Origin = { ...given, relay: "copy" };
    if (before && after) this.replaced(collection, { before, after, diff: () => diff }, origin);
    else if (before) this.deleted(collection, { bytes: before, count: 1 }, [], origin);
    else if (after) this.inserted(collection, { bytes: after, count: 1 }, undefined, origin);
  }

  redefined(before: Collection | undefined, after: Collection | undefined, origin: Origin): void {
    // A collection that is renamed into or out of `local` is refused before it comes to this.
    const collection = (before ?? after) as Collection;
    if (!isReplicated(collection.ns)) return;
    const { lsid, txnNumber, stmtId } = origin.request;
    const transaction = lsid && stmtId === undefined ? { lsid: { id: lsid, uid: NO_USER }, txnNumber } : undefined;
    for (const { o, o2 } of this.commandsFor(before, after, origin)) {
      const ns = `${collection.ns.slice(0, collection.ns.indexOf("."))}.$cmd`;
      this.record(
        doc({
          ...transaction,
          op: "c",
          ns,
          ui: collection.uuid,
          o,
          o2,
          fromMigrate: isHidden(origin) || undefined,
        }),
      );
    }
  }

  /** Appends an entry that changes nothing. */
  note(message: Doc): void {
    this.record(doc({ op: "n", ns: "", o: message }));
  }

  /** Appends an entry of these fields, and adds its times. */
  record(fields: Doc): void {
    transactionTime.interrupt();
    this.begin(1);
    const start = writer.open();
    for (const [name, value] of fields) writer.field(name, value);
    this.close(start);
    this.end(false, new ScopeReader().of(writer.view()));
  }

  private commandsFor(before: Collection | undefined, after: Collection | undefined, origin: Origin): OplogCommand[] {
    if (!before) return describeCreation(after as Collection);
    if (!after) {
      if (!("to" in origin.request)) return describeDrop(before);
      this.renameTarget = before;
      return [];
    }
    if (before.ns === after.ns) return describeChange(before, after);
    const target = this.renameTarget;
    this.renameTarget = undefined;
    return describeRename(before, after, target);
  }

  private begin(count: number): void {
    writer.reset();
    this.count = 0;
    this.first = this.reserved?.take(count) ?? this.member.clusterTime.next(count);
    this.wallMs = this.member.clock.now();
  }

  private endChanges(collection: Collection, origin: Origin): void {
    const fromMigrate = isHidden(origin);
    this.end(fromMigrate, fromMigrate ? NO_SCOPES : this.headOf(collection).scopes);
  }

  private end(isMigration: boolean, scopes: Scopes): void {
    const { first, count } = this;
    const ts = count === 1 ? first : new Timestamp({ t: first.t, i: first.i + count - 1 });
    this.oplog.append({ bytes: writer.view(), count }, { ts, term: this.term }, isMigration, scopes);
    this.onAppend?.();
  }

  private open(op: string, collection: Collection, origin: Origin, offset: number): number {
    const { lsid, txnNumber, stmtId } = origin.request;
    const start = writer.open();
    if (lsid && txnNumber !== undefined) {
      if (this.session?.id !== lsid) this.session = { id: lsid, bytes: fieldsOf({ lsid: { id: lsid, uid: NO_USER } }) };
      writer.raw(this.session.bytes);
      writer.field("txnNumber", txnNumber);
    }
    if (lsid && txnNumber !== undefined && stmtId === undefined && !collection.ns.startsWith("config.")) {
      const { i, t } = this.reserved?.commitTime ?? transactionTime.of(lsid, txnNumber, this.first);
      longField(BsonType.timestamp, "commitTimestamp", i, t);
    } else if (!lsid || stmtId !== undefined) transactionTime.interrupt();
    writer.field("op", origin.relay === "copy" ? "n" : op);
    if (origin.relay === "copy") writer.field("relayedOp", op);
    else if (origin.relay) writer.field("isRelayed", true);
    writer.raw(this.headOf(collection).fields);
    if (isHidden(origin)) writer.field("fromMigrate", true);
    if (stmtId === undefined) return start;
    writer.field("stmtId", statementAt(origin, offset));
    const image = imageOf(origin);
    if (image) writer.field("needsRetryImage", image === "before" ? "preImage" : "postImage");
    return start;
  }

  private close(start: number): void {
    if (this.reserved) writer.field("inLargeTxn", true);
    longField(BsonType.timestamp, "ts", this.first.i + this.count++, this.first.t);
    longField(BsonType.long, "t", this.term, 0);
    longField(BsonType.long, "v", 2, 0);
    longField(BsonType.date, "wall", this.wallMs % HALF, Math.floor(this.wallMs / HALF));
    writer.close(start);
  }

  private headOf(collection: Collection): Head {
    const known = this.heads.get(collection);
    if (known) return known;
    const { ns, uuid } = collection;
    const head = { fields: fieldsOf({ ns, ui: uuid }), scopes: scopesOfCollection(ns) };
    this.heads.set(collection, head);
    return head;
  }

  /** Writes the document's shard key fields and its `_id`. */
  private documentKey(name: string, { ns }: Collection, document: Buffer): void {
    const fields = this.member.ownerships.get(ns)?.key.fields;
    writer.byte(BsonType.object);
    writer.name(name);
    const start = writer.open();
    if (fields) for (const { path } of fields) copyField(path, document);
    if (!fields?.some(({ path }) => path === "_id")) copyField("_id", document);
    writer.close(start);
  }
}

/** The recorder of a member's main dataset. */
export class MainRecorder extends Recorder implements StagingObserver {
  /** This is called once a stage's entries have been published, which may leave the oplog far over its size. */
  onPublished: (() => void) | undefined;

  constructor(
    member: Member,
    private readonly whole: Oplog,
  ) {
    super(member, whole);
  }

  observeStage(stage: StagedCommit, { name, writes }: StagePlan): Observer {
    const first = this.member.clusterTime.next(writes);
    const reserved = new ReservedTimes(first, writes, transactionTime.of(name.sessionId, name.txnNumber, first));
    const recorder = new Recorder(this.member, new StagedOplog(this.whole, stage), reserved);
    recorder.term = this.term;
    stage.onPublish.push(() => {
      this.onAppend?.();
      this.onPublished?.();
    });
    return recorder;
  }
}

function fieldsOf(fields: Parameters<typeof doc>[0]): Buffer {
  const own = new BsonWriter(128);
  for (const [name, value] of doc(fields)) own.field(name, value);
  return own.view();
}

function rawField(name: string, document: Buffer): void {
  writer.byte(BsonType.object);
  writer.name(name);
  writer.raw(document);
}

function longField(type: number, name: string, low: number, high: number): void {
  writer.byte(type);
  writer.name(name);
  writer.int32(low);
  writer.int32(high);
}

/** Writes the value at the path, if the document has one, under the path as its name. */
function copyField(path: string, bytes: Buffer): void {
  for (let field = new FieldCursor(bytes), rest = path; field.next(); ) {
    const name = field.name();
    if (name === rest && !(rest === path && path.includes("."))) {
      writer.byte(field.type);
      writer.name(path);
      writer.raw(field.valueBytes());
      return;
    }
    if (field.type === BsonType.object && rest.startsWith(`${name}.`)) {
      field = new FieldCursor(bytes, field.valueAt);
      rest = rest.slice(name.length + 1);
    }
  }
}
