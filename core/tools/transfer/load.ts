// A collection or view that a tool is making. One that replaces another is filled under a spare name, and takes the
// real name only once it is whole.
//
// Each step is recorded in a ledger before it is taken, so the next run can undo a killed one. The ledger is kept in
// the target database, so it needs no right beyond readWrite, and it is the only ground on which a later run may drop
// or continue a collection.

import { valuesEqual } from "../../base/compare.ts";
import { ErrorCode } from "../../base/error-codes.ts";
import { type Doc, doc, ObjectId, type Value } from "../../base/values.ts";
import { type Endpoint, failedWith, ifAllowed, readAll } from "../../doors/endpoint.ts";
import {
  countDocuments,
  createCollectionAt,
  dropCollectionAt,
  findCollection,
  fullName,
  identify,
  LEDGER,
  type ListedCollection,
  type Namespace,
  renameCollectionAt,
  SPARE_PREFIX,
} from "./catalog.ts";
import { readZones, updateZones } from "./sharding.ts";
import { writeStatements } from "./writes.ts";

/** An identity is what `identify` returns. */
export interface LoadRecord {
  /** The name that this load has reserved beside the collection. No other load has the same. */
  readonly spare: string;
  /** The identity of the collection that the load has made. */
  readonly made?: Value;
  /** This is the identity of the collection that the load is to replace. */
  readonly replaces?: Value;
  /** These are the options of a view that the load is about to drop. */
  readonly formerView?: Doc;
  /** The load is about to take these zone ranges off the old collection. Each has `min`, `max` and `owner`. */
  readonly formerZones?: Doc[];
  /** A migration's source, by its UUID. */
  readonly source?: Value;
  /** How many documents a migration has copied. It is absent until the chunks are laid out. */
  readonly copied?: number;
}

async function readRecord(endpoint: Endpoint, { db, name }: Namespace): Promise<LoadRecord | undefined> {
  // A user who may only insert has no record.
  const [saved] = (await ifAllowed(readAll(endpoint, db, doc({ find: LEDGER, filter: { _id: name } })))) ?? [];
  saved?.delete("_id");
  return saved && (Object.fromEntries(saved) as unknown as LoadRecord);
}

function saveRecord(endpoint: Endpoint, { db, name }: Namespace, record: LoadRecord): Promise<void> {
  return writeStatements(
    endpoint,
    db,
    doc({ update: LEDGER, updates: [{ q: { _id: name }, u: { ...record }, upsert: true }] }),
  );
}

/** Leaves the record alone if another load has taken its place. */
async function deleteRecord(endpoint: Endpoint, { db, name }: Namespace, { spare }: LoadRecord): Promise<void> {
  await writeStatements(endpoint, db, doc({ delete: LEDGER, deletes: [{ q: { _id: name, spare }, limit: 1 }] }));
  await dropLedgerIfEmpty(endpoint, db);
}

async function dropLedgerIfEmpty(endpoint: Endpoint, db: string): Promise<void> {
  const ledger = await findCollection(endpoint, { db, name: LEDGER });
  if (ledger && (await ifAllowed(countDocuments(endpoint, ledger, doc(), 1))) === 0)
    await dropCollectionAt(endpoint, ledger);
}

interface LoadOptions extends Pick<LoadRecord, "source"> {
  readonly mayReplace?: boolean;
}

const STORED_FUNCTIONS = "system.js";

async function isAt(endpoint: Endpoint, namespace: Namespace, identity: Value | undefined): Promise<boolean> {
  return identity !== undefined && valuesEqual(await identify(endpoint, namespace), identity);
}

export class Load {
  private readonly spare: Namespace;
  private mayHaveSwapped = false;

  private constructor(
    private readonly endpoint: Endpoint,
    private readonly target: Namespace,
    public record: LoadRecord,
    /** Whether the new collection is under the spare name. */
    private isBeside: boolean,
  ) {
    this.spare = { db: target.db, name: record.spare };
  }

  /** Returns the namespace that the documents go to. */
  get namespace(): Namespace {
    return this.isBeside ? this.spare : this.target;
  }

  /** Returns a phrase that says what a failure has left under the target's name. */
  get outcome(): string {
    if (!this.isBeside) return "is not complete";
    return this.mayHaveSwapped ? "may or may not have been replaced" : "is unchanged";
  }

  /** Makes an empty collection: beside the target if that exists, and otherwise under the target's name. */
  static async begin(
    endpoint: Endpoint,
    target: Namespace,
    options: Doc,
    { mayReplace = true, source }: LoadOptions = {},
  ): Promise<Load> {
    await Load.cleanUp(endpoint, target);
    const existing = await findCollection(endpoint, target);
    if (existing && !mayReplace) throw new Error("The target has got a collection of that name meanwhile");
    if (existing && (existing.type === "timeseries" || options.has("timeseries"))) {
      throw new Error("A time series cannot be renamed, so --drop cannot replace it safely. Drop the old one yourself");
    }
    const replaces = existing && (await identify(endpoint, target));
    const load = new Load(endpoint, target, { spare: SPARE_PREFIX + new ObjectId(), replaces, source }, !!existing);
    if (existing) await load.save({});
    await load.abandoningOnFailure(async () => {
      await createCollectionAt(endpoint, load.namespace, options);
      await load.save({ made: await identify(endpoint, load.namespace) });
    });
    return load;
  }

  /** Finds an earlier run's load, unless what it made or was to replace has since been changed for something else. */
  static async find(endpoint: Endpoint, target: Namespace): Promise<Load | undefined> {
    const record = await readRecord(endpoint, target);
    if (!record) return undefined;
    const isBeside = await isAt(endpoint, { db: target.db, name: record.spare }, record.made);
    const isIntact = await isAt(endpoint, target, isBeside ? record.replaces : record.made);
    return isIntact ? new Load(endpoint, target, record, isBeside) : undefined;
  }

  /** Undoes what an earlier run has left beside the target. */
  static async cleanUp(endpoint: Endpoint, target: Namespace): Promise<void> {
    const record = await readRecord(endpoint, target);
    if (record) await new Load(endpoint, target, record, true).undo(false);
    else await dropLedgerIfEmpty(endpoint, target.db);
  }

  async save(changes: Partial<LoadRecord>): Promise<void> {
    this.record = { ...this.record, ...changes };
    await saveRecord(this.endpoint, this.target, this.record);
  }

  /** Gives the new collection the target's name. The caller has made sure that it is whole. */
  async swap(): Promise<void> {
    const { endpoint, target, spare } = this;
    if (!this.isBeside) return;
    // An insert makes a missing collection again, without what was in it.
    if (!(await isAt(endpoint, spare, this.record.made))) {
      throw new Error(`${fullName(spare)} was dropped while it was being filled, perhaps by another import`);
    }
    const { type, options } = (await findCollection(endpoint, spare)) as ListedCollection;
    const existing = await findCollection(endpoint, target);
    this.mayHaveSwapped = true;
    if (existing?.type === "view") {
      await this.save({ formerView: existing.options });
      await dropCollectionAt(endpoint, target);
    }
    if (type === "view") await this.swapView(options, existing?.type === "collection");
    else if (target.name === STORED_FUNCTIONS) await this.swapDocuments();
    else await this.swapCollection();
    this.isBeside = false;
  }

  private async swapCollection(): Promise<void> {
    const { endpoint, target, spare } = this;
    try {
      await renameCollectionAt(endpoint, spare, target, true);
    } catch (error) {
      // MongoDB renames nothing onto a name that has zones.
      const zones = failedWith(error, ErrorCode.CommandFailed) && (await ifAllowed(readZones(endpoint, target)));
      if (!zones || zones.length === 0) throw error;
      await this.save({ formerZones: zones.map((zone) => doc({ ...zone })) });
      await updateZones(endpoint, target, zones, "remove");
      await renameCollectionAt(endpoint, spare, target, true);
    }
  }

  /** MongoDB renames nothing to `system.js`, so its few documents are replaced one by one. */
  private async swapDocuments(): Promise<void> {
    const { endpoint, target, spare } = this;
    const { db, name } = target;
    const documents = await readAll(endpoint, db, doc({ find: spare.name }));
    const ids = documents.map((document) => document.get("_id"));
    for (const [at, u] of documents.entries()) {
      await writeStatements(endpoint, db, doc({ update: name, updates: [{ q: { _id: ids[at] }, u, upsert: true }] }));
    }
    const findOthers = doc({ find: name, filter: { _id: { $nin: ids } }, projection: { _id: 1 } });
    for (const q of await readAll(endpoint, db, findOthers)) {
      await writeStatements(endpoint, db, doc({ delete: name, deletes: [{ q, limit: 1 }] }));
    }
    await dropCollectionAt(endpoint, spare);
    await this.save({ made: await identify(endpoint, target) });
  }

  /** A view cannot be renamed, so it is made again. A collection in its way waits under the spare name meanwhile. */
  private async swapView(options: Doc, isInTheWay: boolean): Promise<void> {
    const { endpoint, target, spare } = this;
    await dropCollectionAt(endpoint, spare);
    if (isInTheWay) await renameCollectionAt(endpoint, target, spare, false);
    await createCollectionAt(endpoint, target, options);
    if (isInTheWay) await dropCollectionAt(endpoint, spare);
  }

  /** Removes the record of a load that is complete. */
  forget(): Promise<void> {
    return deleteRecord(this.endpoint, this.target, this.record);
  }

  /** Gives up a replacement. If the server is gone, the record stays for the next run. */
  async abandon(): Promise<void> {
    if (this.isBeside) await this.undo(true).catch(() => {});
  }

  async abandoningOnFailure<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      await this.abandon();
      throw error;
    }
  }

  /** `isOwnRun` vouches for whatever has the spare name, which this run's inserts may have made again. */
  private async undo(isOwnRun: boolean): Promise<void> {
    const { endpoint, target, spare } = this;
    const { made, replaces, formerView, formerZones = [] } = this.record;
    const [found, existing] = [await findCollection(endpoint, spare), await findCollection(endpoint, target)];
    if (!existing && formerView) await createCollectionAt(endpoint, target, formerView);
    if (found?.type === "collection" && (await isAt(endpoint, spare, replaces))) {
      if (!existing) await renameCollectionAt(endpoint, spare, target, false);
      else if (await isAt(endpoint, target, made)) await dropCollectionAt(endpoint, spare);
    } else if (found && (isOwnRun || made === undefined || (await isAt(endpoint, spare, made)))) {
      await dropCollectionAt(endpoint, spare);
    }
    if (await isAt(endpoint, target, replaces)) {
      await updateZones(endpoint, target, formerZones.map(Object.fromEntries), "assign");
      this.mayHaveSwapped &&= target.name === STORED_FUNCTIONS;
    }
    await this.forget();
  }
}
