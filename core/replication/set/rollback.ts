// Undoes the entries that a member has and its source has not, after saving the documents that they made.
//
// Where both oplogs have only a little since they parted, and only changes to documents, the member takes the source's
// version of those documents in one step. Otherwise it copies the source whole. A member that the oplog has left behind
// learns which of its entries were lost from the record of where each term began.
import { compareRecordKeys, type RecordKey } from "../../../bindings/engine/record-key.ts";
import { cutBatch, joinDocuments, splitBatch } from "../../base/batch.ts";
import { compareTimestamps } from "../../base/compare.ts";
import { decode, ONLY_ID } from "../../base/decode.ts";
import { encodeKey } from "../../base/keys.ts";
import { type Binary, type Doc, doc, type Value } from "../../base/values.ts";
import type { Collection } from "../../shard/data/collection.ts";
import type { Dataset } from "../../shard/data/dataset.ts";
import { SystemCollection } from "../../shard/data/documents.ts";
import { deleteRecords, findById, insertLeading } from "../../shard/data/records.ts";
import type { Steps } from "../../shard/job.ts";
import { changedIdOf, changesDocument, type OplogEntry, readEntry, sessionIdOf } from "../oplog/entry.ts";
import type { OplogPage } from "../oplog/oplog.ts";
import { compareOpTimes, describeOpTime, type OpTime, opTimeOf, readOpTime } from "../oplog/optime.ts";
import { isReplicated } from "../oplog/recorder.ts";
import { entriesOfSession, STATEMENTS_TREE, sessionKey } from "../statements.ts";
import { OWN_WORK } from "./applier.ts";
import type { Group } from "./group.ts";
import { copyMember } from "./initial-sync.ts";
import type { Replica } from "./replica.ts";

/** One step handles this many entries of both oplogs, and this many bytes of entries and documents. */
const MAX_STEP_ENTRIES = 2000;
const MAX_STEP_BYTES = 2 * 2 ** 20;

/** The documents and sessions that some entries touch, while one step can handle them. */
class Touched {
  readonly ids = new Map<string, Map<string, Value>>();
  readonly sessions = new Set<string>();
  private count = 0;
  private bytes = 0;
  private hasCommands = false;

  get fitsOneStep(): boolean {
    return !this.hasCommands && this.count <= MAX_STEP_ENTRIES && this.bytes <= MAX_STEP_BYTES;
  }

  add(entry: OplogEntry): void {
    this.count++;
    this.bytes += entry.bytes.length;
    this.hasCommands ||= entry.op === "c";
    if (!changesDocument(entry) || !this.fitsOneStep) return;
    const id = changedIdOf(entry);
    const session = sessionIdOf(entry);
    this.ids.set(entry.ns, (this.ids.get(entry.ns) ?? new Map()).set(encodeKey(id), id));
    if (session) this.sessions.add(sessionKey(session));
  }

  /** Returns the touched documents once each, though a collation may give one several `_id`s, up to the limit. */
  find(dataset: Dataset, ns: string): Map<RecordKey, Buffer> {
    const collection = dataset.find(ns);
    const found = new Map<RecordKey, Buffer>();
    for (const id of this.ids.get(ns)?.values() ?? []) {
      const record = collection && this.fitsOneStep ? findById(dataset, collection, id) : undefined;
      if (record) found.set(record.recordKey, record.bytes);
      this.bytes += record?.bytes.length ?? 0;
    }
    return new Map([...found].sort(([left], [right]) => compareRecordKeys(left, right)));
  }
}

/** The source's versions take the place of a collection's touched documents. */
interface Refetched {
  readonly ns: string;
  readonly ownRecordKeys: RecordKey[];
  readonly theirs: Buffer[];
}

export function* rollBack(group: Group, replica: Replica, source: Replica): Steps<void> {
  const touched = new Touched();
  const files = new RollbackFiles(group, replica);
  const undone: number[] = [];
  const isShared = sharingTest(source);
  let common: Buffer | undefined;
  for (const { recordId, entry } of replica.oplog.newestFirst()) {
    if (isShared(entry)) {
      common = entry;
      break;
    }
    const lost = readEntry(entry);
    touched.add(lost);
    files.add(lost);
    undone.push(recordId);
    yield;
  }
  // Without a common entry, the member's own oplog has dropped some of those that are lost.
  yield* common ? files.saveTouched() : files.saveDifferences(source);
  // The source may have changed during a pause. If it has fallen behind, the member looks for another.
  if (!source.isConsistent || !source.isAhead(replica)) return;
  const from = common && source.oplog.recordIdAt(readOpTime(common));
  if (from === undefined || !refetch(replica, source, from, touched, undone)) yield* copyMember(replica, source);
  replica.rollbacks++;
  replica.member.logger.info("ROLLBACK", 21592, "Rollback complete", { undoneEntries: undone.length });
}

/** Returns a test of whether the source has had an entry, though its oplog may no longer reach back to it. */
function sharingTest(source: Replica): (entry: Buffer) => boolean {
  const isInHistory = historyOf(source.member.dataset);
  return (entry) => {
    const { oplog } = source;
    const opTime = readOpTime(entry);
    if (!isInHistory(opTime)) return false;
    return oplog.recordIdAt(opTime) !== undefined || compareTimestamps(opTime.ts, oplog.first.ts) < 0;
  };
}

/** Returns false, having changed nothing, if one step will not do. */
function refetch(replica: Replica, source: Replica, from: number, touched: Touched, undone: number[]): boolean {
  const { dataset } = replica.member;
  const pages: OplogPage[] = [];
  for (let page = source.oplog.readAfter(from); page.entries.count > 0; page = source.oplog.readAfter(page.recordId)) {
    for (const entry of splitBatch(page.entries).map(readEntry)) touched.add(entry);
    if (!touched.fitsOneStep) return false;
    pages.push(page);
  }
  const collections = Array.from(touched.ids.keys(), (ns) => ({
    ns,
    ownRecordKeys: [...touched.find(dataset, ns).keys()],
    theirs: [...touched.find(source.member.dataset, ns).values()],
  }));
  // A capped collection must keep its order.
  if (!touched.fitsOneStep || collections.some(({ ns }) => dataset.find(ns)?.capped)) return false;
  for (const collection of collections) replaceDocuments(dataset, collection);
  for (const session of touched.sessions) replaceStatements(dataset, source.member.dataset, session);
  replica.oplog.remove(undone);
  for (const { entries, last } of pages) replica.oplog.append(entries, last, false);
  return true;
}

function replaceDocuments(dataset: Dataset, { ns, ownRecordKeys, theirs }: Refetched): void {
  if (ownRecordKeys.length > 0) deleteRecords(dataset, dataset.require(ns), ownRecordKeys, OWN_WORK);
  for (let rest = joinDocuments(theirs); rest.count > 0; )
    rest = cutBatch(rest, insertLeading(dataset, ns, rest, OWN_WORK))[1];
}

function replaceStatements(dataset: Dataset, theirs: Dataset, session: string): void {
  const tree = dataset.systemTree(STATEMENTS_TREE) ?? dataset.setSystemTree(STATEMENTS_TREE);
  for (const { key } of entriesOfSession(dataset, session)) dataset.view.remove(tree, key);
  for (const { key, value } of entriesOfSession(theirs, session)) dataset.view.put(tree, key, value);
}

/** A file is written and synced in one step. */
const FILE_BYTES = 4 * 2 ** 20;
const ONLY_UUID = new Set(["ui"]);

/** Each step gives a document to save, or none. */
type Candidates = Iterable<Buffer | undefined>;

/** Saves the documents that a rollback is about to undo, as the member has them. */
class RollbackFiles {
  private readonly dataset: Dataset;
  /** The collections are keyed by UUID, since a lost entry may have renamed one. */
  private readonly collections: Map<string, Collection>;
  private readonly recordKeys = new Map<Collection, Set<RecordKey>>();

  constructor(
    private readonly group: Group,
    private readonly replica: Replica,
  ) {
    this.dataset = replica.member.dataset;
    const saved = [...this.dataset.collections].filter(({ ns }) => isReplicated(ns) && ns !== TERMS_NS);
    this.collections = new Map(saved.map((collection) => [collection.uuid.toString("hex"), collection]));
  }

  /** Notes the document of a lost entry. */
  add(entry: OplogEntry): void {
    if (!changesDocument(entry)) return;
    const collection = this.collections.get((decode(entry.bytes, 0, ONLY_UUID).get("ui") as Binary).toString("hex"));
    const record = collection && findById(this.dataset, collection, changedIdOf(entry));
    if (record) this.recordKeys.set(collection, (this.recordKeys.get(collection) ?? new Set()).add(record.recordKey));
  }

  *saveTouched(): Steps<void> {
    for (const [collection, recordKeys] of this.recordKeys)
      yield* this.save(collection, this.read(collection, recordKeys));
  }

  /** Saves each document that the source lacks or has in another version. */
  *saveDifferences(source: Replica): Steps<void> {
    for (const collection of this.collections.values())
      yield* this.save(collection, this.differing(collection, source));
  }

  private *read({ table }: Collection, recordKeys: Set<RecordKey>): Candidates {
    for (const recordKey of [...recordKeys].sort(compareRecordKeys)) yield table.read(this.dataset.view, recordKey);
  }

  private *differing({ ns, records }: Collection, source: Replica): Candidates {
    for (const { value } of this.dataset.view.entries(records)) {
      const { dataset } = source.member;
      const collection = dataset.find(ns);
      const theirs = collection && findById(dataset, collection, decode(value, 0, ONLY_ID).get("_id") as Value);
      yield theirs?.bytes.equals(value) ? undefined : value;
    }
  }

  private *save({ uuid }: Collection, candidates: Candidates): Steps<void> {
    const { home } = this.group;
    const time = new Date(home.clock.now()).toISOString().slice(0, 19).replaceAll(":", "-");
    const documents: Buffer[] = [];
    let bytes = 0;
    const flush = (): void => {
      home.saveRolledBack(this.replica.id, `${uuid.toUUID()}/removed.${time}`, Buffer.concat(documents.splice(0)));
      bytes = 0;
    };
    for (const document of candidates) {
      if (document) documents.push(document);
      bytes += document?.length ?? 0;
      if (bytes >= FILE_BYTES) flush();
      yield;
    }
    if (bytes > 0) flush();
  }
}

/** This collection records where each term began. It replicates, so a member's copy describes its own history. */
const TERMS_NS = "config.terms";
const KEPT_TERMS = 1000;

/** `previous` is the last entry that the term's primary had when it was elected. */
export function recordTerm(dataset: Dataset, term: number, previous: OpTime): void {
  const terms = new SystemCollection(dataset, TERMS_NS);
  terms.put(doc({ _id: term, previous: describeOpTime(previous) }));
  terms.delete(term - KEPT_TERMS);
}

/** Returns a test of whether an entry is a part of the dataset's history. One from before the records passes. */
export function historyOf(dataset: Dataset): (entry: OpTime) => boolean {
  const starts = new SystemCollection(dataset, TERMS_NS).all().map((stored) => ({
    term: stored.get("_id") as number,
    previous: opTimeOf(stored.get("previous") as Doc),
  }));
  starts.sort((left, right) => left.term - right.term);
  return (entry) => {
    const next = starts.find(({ term }) => term > entry.term);
    return !next || compareOpTimes(entry, next.previous) <= 0;
  };
}
