// Access by `_id` to the small collections that the database keeps for itself.
import { decode } from "../../base/decode.ts";
import { encode } from "../../base/encode.ts";
import type { Doc, Value } from "../../base/values.ts";
import { withIdFirst } from "../../query/update/storage.ts";
import { collectionToWrite } from "./catalog.ts";
import type { Dataset } from "./dataset.ts";
import type { Origin } from "./observer.ts";
import { deleteRecords, findById, insertLeading, replaceRecord } from "./records.ts";

const OWN_WORK: Origin = { request: {} };

/** A small collection of the database's own, read and written by `_id` and without pauses. */
export class SystemCollection {
  /** `afterWrite` commits, unless the caller will. */
  constructor(
    private readonly dataset: Dataset,
    private readonly ns: string,
    private readonly afterWrite?: () => void,
  ) {}

  all(): Doc[] {
    const collection = this.dataset.find(this.ns);
    return collection ? Array.from(this.dataset.view.entries(collection.records), ({ value }) => decode(value)) : [];
  }

  get(id: Value): Doc | undefined {
    const collection = this.dataset.find(this.ns);
    const found = collection && findById(this.dataset, collection, id);
    return found && decode(found.bytes);
  }

  put(document: Doc, origin = OWN_WORK): void {
    const { dataset } = this;
    const id = document.get("_id") as Value;
    const bytes = encode(withIdFirst(document, id));
    const collection = collectionToWrite(dataset, this.ns, origin);
    const old = findById(dataset, collection, id);
    if (old)
      replaceRecord(dataset, collection, { recordKey: old.recordKey, before: old.bytes, after: bytes }, true, origin);
    else insertLeading(dataset, collection.ns, { bytes, count: 1 }, origin);
    this.afterWrite?.();
  }

  delete(id: Value, origin = OWN_WORK): void {
    const collection = this.dataset.find(this.ns);
    const found = collection && findById(this.dataset, collection, id);
    if (!found) return;
    deleteRecords(this.dataset, collection, [found.recordKey], origin);
    this.afterWrite?.();
  }
}
