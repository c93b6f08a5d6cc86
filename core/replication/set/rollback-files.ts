// Saves the documents that a rollback is about to undo, as the member has them.
import { compareRecordKeys, type RecordKey } from "../../../bindings/engine/record-key.ts";
import { decode, ONLY_ID } from "../../base/decode.ts";
import type { Binary, Value } from "../../base/values.ts";
import type { Collection } from "../../shard/data/collection.ts";
import type { Dataset } from "../../shard/data/dataset.ts";
import { findById } from "../../shard/data/records.ts";
import type { Steps } from "../../shard/job.ts";
import { changesDocument, type Entry, idOf } from "../oplog/entry.ts";
import { isReplicated } from "../oplog/recorder.ts";
import type { Group } from "./group.ts";
import type { Replica } from "./replica.ts";
import { TERMS_NS } from "./terms.ts";

/** A file is written and synced in one step. */
const FILE_BYTES = 4 * 2 ** 20;
const ONLY_UUID = new Set(["ui"]);

/** Each step gives a document to save, or none. */
type Candidates = Iterable<Buffer | undefined>;

export class RollbackFiles {
  private readonly dataset: Dataset;
  /** By UUID, since a lost entry may have renamed a collection. */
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
  add(entry: Entry): void {
    if (!changesDocument(entry)) return;
    const collection = this.collections.get((decode(entry.bytes, 0, ONLY_UUID).get("ui") as Binary).toString("hex"));
    const record = collection && findById(this.dataset, collection, idOf(entry));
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
