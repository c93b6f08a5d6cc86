// Undoes the entries that a member has and its source has not, after saving the documents that they made.
//
// Where both oplogs have only a little since they parted, and only changes to documents, the member takes the source's
// version of those documents in one step. Otherwise it copies the source whole.
import { compareTimestamps } from "../../base/compare.ts";
import { encodeKey } from "../../base/keys.ts";
import type { Value } from "../../base/values.ts";
import type { Dataset } from "../../shard/data/dataset.ts";
import { deleteRecords, findById } from "../../shard/data/records.ts";
import type { Steps } from "../../shard/job.ts";
import { changesDocument, type Entry, idOf, readEntries, readEntry, sessionOf } from "../oplog/entry.ts";
import { type OplogPage, readOpTime } from "../oplog/oplog.ts";
import { entriesOfSession, STATEMENTS_TREE, sessionKey } from "../statements.ts";
import { insertAll, OWN_WORK } from "./applier.ts";
import type { Group } from "./group.ts";
import { copyMember } from "./initial-sync.ts";
import type { Replica } from "./replica.ts";

const MAX_STEP_ENTRIES = 10_000;
const FILE_BYTES = 16 * 2 ** 20;

/** The documents and sessions that some entries touch. */
class Touched {
  readonly ids = new Map<string, Map<string, Value>>();
  readonly sessions = new Set<string>();
  hasCommands = false;
  count = 0;

  add(entry: Entry): void {
    this.count++;
    this.hasCommands ||= entry.op === "c";
    if (!changesDocument(entry)) return;
    const id = idOf(entry);
    const session = sessionOf(entry);
    this.ids.set(entry.ns, (this.ids.get(entry.ns) ?? new Map()).set(encodeKey(id), id));
    if (session) this.sessions.add(sessionKey(session));
  }

  /** Each once, though a collation may give it several `_id`s. */
  find(dataset: Dataset, ns: string): Map<number, Buffer> {
    const collection = dataset.find(ns);
    const found = new Map<number, Buffer>();
    for (const id of this.ids.get(ns)?.values() ?? []) {
      const record = collection && findById(dataset, collection, id);
      if (record) found.set(record.recordId, record.bytes);
    }
    return new Map([...found].sort(([left], [right]) => left - right));
  }
}

export function* rollBack(group: Group, replica: Replica, source: Replica): Steps<void> {
  const touched = new Touched();
  const undone: number[] = [];
  const oldest = source.oplog.first.ts;
  let common: number | undefined;
  for (const { recordId, entry } of replica.oplog.newestFirst()) {
    const opTime = readOpTime(entry);
    common = source.oplog.recordIdAt(opTime);
    if (common !== undefined || compareTimestamps(opTime.ts, oldest) < 0) break;
    touched.add(readEntry(entry));
    if (undone.push(recordId) % MAX_STEP_ENTRIES === 0) yield;
  }
  save(group, replica, touched);
  const pages = common === undefined ? undefined : pagesInOneStep(source, common, touched);
  // The source may have changed during a pause. If it has fallen behind, the member looks for another.
  if (!source.isConsistent || !source.isAhead(replica)) return;
  if (pages) refetch(replica, source.member.dataset, touched, undone, pages);
  else yield* copyMember(replica, source);
  replica.rollbacks++;
  replica.member.logger.info("ROLLBACK", 21592, "Rollback complete", { undoneEntries: undone.length });
}

function save({ home, clock }: Group, replica: Replica, touched: Touched): void {
  const { dataset } = replica.member;
  const time = new Date(clock.now()).toISOString().slice(0, 19).replaceAll(":", "-");
  for (const ns of touched.ids.keys()) {
    const documents = [...touched.find(dataset, ns).values()];
    while (documents.length > 0) {
      let count = 0;
      for (let bytes = 0; count < documents.length && bytes < FILE_BYTES; ) bytes += documents[count++].length;
      const path = `${dataset.require(ns).uuid.toUUID()}/removed.${time}`;
      home.saveRolledBack(replica.id, path, Buffer.concat(documents.splice(0, count)));
    }
  }
}

/** The rest of the source's oplog, which is added to `touched`. Undefined if one step will not do. */
function pagesInOneStep({ oplog, member }: Replica, common: number, touched: Touched): OplogPage[] | undefined {
  const pages: OplogPage[] = [];
  for (let page = oplog.readAfter(common); page.entries.count > 0; page = oplog.readAfter(page.recordId)) {
    for (const entry of readEntries(page.entries.bytes)) touched.add(entry);
    if (touched.hasCommands || touched.count >= MAX_STEP_ENTRIES || pages.push(page) > 16) return undefined;
  }
  // A capped collection must keep its order.
  return [...touched.ids.keys()].some((ns) => member.dataset.find(ns)?.capped) ? undefined : pages;
}

function refetch(replica: Replica, theirs: Dataset, touched: Touched, undone: number[], pages: OplogPage[]): void {
  const { dataset } = replica.member;
  for (const ns of touched.ids.keys()) {
    const recordIds = [...touched.find(dataset, ns).keys()];
    if (recordIds.length > 0) deleteRecords(dataset, dataset.require(ns), recordIds, OWN_WORK);
    insertAll(dataset, ns, [...touched.find(theirs, ns).values()], OWN_WORK);
  }
  for (const session of touched.sessions) {
    const tree = dataset.systemTree(STATEMENTS_TREE) ?? dataset.setSystemTree(STATEMENTS_TREE);
    for (const { key } of entriesOfSession(dataset, session)) dataset.view.remove(tree, key);
    for (const { key, value } of entriesOfSession(theirs, session)) dataset.view.put(tree, key, value);
  }
  replica.oplog.remove(undone);
  for (const { entries, last } of pages) replica.oplog.append(entries, last);
}
