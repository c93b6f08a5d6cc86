// A new store that repair fills. Its indexes are made from its documents.
import { UUID } from "bson";
import type { Store } from "../../../bindings/engine/store.ts";
import { type Batch, cutBatch, joinDocuments } from "../../base/batch.ts";
import { doc } from "../../base/values.ts";
import { idIndexDefinition } from "../../query/indexes/spec.ts";
import { emptyIndex } from "../data/catalog.ts";
import { type CollectionEntry, CollectionRuntime } from "../data/collection.ts";
import { Dataset } from "../data/dataset.ts";
import { insertSome } from "../data/records.ts";

const BATCH_BYTES = 1 << 20;

export interface FillResult {
  stored: number;
  /** This counts the documents that an index refused, and keeps the first reason. */
  readonly refused: { count: number; reason: string };
}

export class RebuiltStore {
  readonly dataset: Dataset;

  constructor(readonly store: Store) {
    this.dataset = Dataset.open(store);
  }

  /** Makes an empty collection like the model, or a plain one, unless there is one of that name. */
  create(ns: string, model?: CollectionEntry): void {
    const { dataset } = this;
    if (dataset.find(ns)) return;
    const definitions = model?.indexes.map(({ definition }) => definition) ?? [idIndexDefinition()];
    dataset.define(undefined, {
      ...(model ?? { uuid: new UUID(), options: doc(), hasUntrackedOrphans: false }),
      ns,
      records: dataset.view.createTree("records"),
      indexes: definitions.map((definition) => emptyIndex(definition, dataset.view.createTree("plain"))),
      runtime: new CollectionRuntime(),
    });
  }

  fill(ns: string, documents: Iterable<Buffer>): FillResult {
    const filling: FillResult = { stored: 0, refused: { count: 0, reason: "" } };
    let [pending, bytes]: [Buffer[], number] = [[], 0];
    for (const document of documents) {
      pending.push(document);
      bytes += document.length;
      if (bytes < BATCH_BYTES) continue;
      this.insert(ns, joinDocuments(pending), filling);
      [pending, bytes] = [[], 0];
    }
    this.insert(ns, joinDocuments(pending), filling);
    return filling;
  }

  private insert(ns: string, documents: Batch, filling: FillResult): void {
    const { dataset } = this;
    for (let rest = documents; rest.count > 0; ) {
      const { count, refusal } = insertSome(dataset, dataset.require(ns), rest, { request: {} });
      filling.stored += count;
      if (refusal) filling.refused.count++;
      if (refusal instanceof Error) filling.refused.reason ||= refusal.message;
      [, rest] = cutBatch(rest, count + Number(refusal !== undefined));
    }
  }
}
