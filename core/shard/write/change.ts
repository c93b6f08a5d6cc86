// Updates and deletes. Each document changes atomically; a change to many lets others run between slices.

import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import { splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { BsonWriter, encode } from "../../base/encode.ts";
import { DatabaseError, fail, hasCode } from "../../base/errors.ts";
import { mustYield } from "../../base/pace.ts";
import { DateTime, type Doc, doc, MAX_DOCUMENT_BYTES, type Timestamp } from "../../base/values.ts";
import { attachMetadata, type Metadata } from "../../query/annotations.ts";
import { compileProjection, type Projection } from "../../query/projection/projection.ts";
import { readNow } from "../../query/rows/operators.ts";
import { Evaluation, evaluated, once, withinDeadline } from "../../query/slicing.ts";
import { checkUpsertCondition } from "../../query/update/equality.ts";
import type { UpdateTime } from "../../query/update/tree.ts";
import { compileUpdate, type Update } from "../../query/update/update.ts";
import type { Context } from "../context.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import { endOfHolder, Held } from "../data/guard.ts";
import { deleteSome, replaceRecord } from "../data/records.ts";
import type { Steps } from "../job.ts";
import type { ChangeResult, DeleteRequest, UpdateRequest } from "../messages.ts";
import type { OwnedRanges } from "../ranges/ownership.ts";
import { BoundQuery } from "../read/bound-query.ts";
import { openRows } from "../read/find.ts";
import { readPoint } from "../read/point-read.ts";
import { Query } from "../read/query.ts";
import { type PartialDocument, writeEdited } from "./field-editor.ts";
import { insertSlice } from "./insert.ts";
import { mayChange, mayChangeKeys, type UpdateLayout, updateLayoutOf } from "./update-layout.ts";
import { findNewDuplicate, passes, reportInvalid, requireOwned, validatorOf } from "./validation.ts";

const SLICE_DOCUMENTS = 256;
/** An update may repeat one value any number of times, so its encoding gives up soon after the limit. */
const resultWriter = new BsonWriter(4096, 2 * MAX_DOCUMENT_BYTES);

interface Target {
  readonly recordKey: RecordKey;
  readonly bytes: Buffer;
  readonly metadata?: Metadata;
}

function projectionOf(query: BoundQuery, { projection }: DeleteRequest): Projection | undefined {
  return projection && compileProjection(projection, query.queryContext, query.filter);
}

/**
 * Changes some leading targets, and returns how many. That is none only if another write changed the first meanwhile.
 * It throws `Held` only if it has changed none.
 */
type Changer = (targets: readonly Target[]) => Steps<number>;

/** Hands over the matches a slice at a time, as they are at that moment. */
function* forEachSlice(query: Query, multi: boolean, change: Changer): Steps<void> {
  const { job, dataset } = query.context;
  for (let isStale = true; isStale; ) {
    isStale = false;
    const source = openRows(query, { revisits: multi });
    const holdsOn = !query.plan.sorted || query.plan.mergeInputs;
    for (let readAt = job.pauses; !source.isDone; ) {
      const found = readNow(source, SLICE_DOCUMENTS);
      const targets: Target[] = splitBatch(found).map((bytes, i) => ({
        recordKey: found.recordKeys[i],
        bytes,
        metadata: found.metadata.at(i),
      }));
      if (multi) yield* changeAll(query, targets, readAt, change);
      else if (targets.length > 0) {
        const target = job.pauses > readAt ? yield* refreshed(query, targets[0]) : targets[0];
        isStale = !target || (yield* change([target])) === 0;
      }
      if (!source.isDone || dataset.store.backlog !== undefined) yield dataset.store.backlog;
      // A sort holds on to documents over pauses, and so may any source that has just returned none.
      if (!holdsOn && targets.length > 0) readAt = job.pauses;
    }
  }
}

/**
 * Pauses whenever the changes have filled a slice, and waits for each target that a transaction holds. `readAt` is how
 * often the job had paused when the targets were read. After any later pause, each is read again in its turn.
 */
function* changeAll(query: Query, targets: readonly Target[], readAt: number, change: Changer): Steps<void> {
  const { job, dataset } = query.context;
  for (let done = 0; done < targets.length; ) {
    try {
      if (job.pauses === readAt && !dataset.guard?.mayHold(query.ns)) done += yield* change(targets.slice(done));
      else {
        const target = job.pauses > readAt ? yield* refreshed(query, targets[done]) : targets[done];
        done += target ? yield* change([target]) : 1;
      }
    } catch (error) {
      yield endOfHolder(error);
    }
    if (done < targets.length) yield dataset.store.backlog;
  }
}

/** The target as it is now, or undefined if it no longer matches. */
function* refreshed(query: Query, target: Target): Steps<Target | undefined> {
  for (let bytes = storedBytes(query, target); bytes; bytes = storedBytes(query, target)) {
    if (bytes.equals(target.bytes)) return target;
    const current = { ...target, bytes };
    const outcome = yield* evaluatedOn(query, current, (document) => query.filter.matches(document));
    if (outcome) return outcome.value ? current : undefined;
  }
  return undefined;
}

function storedBytes(query: Query, { recordKey }: Target): Buffer | undefined {
  return query.checkAlive().table.read(query.context.dataset.view, recordKey);
}

/** Evaluates the target's document, with pauses if that takes long. It gives up if another write changes the target. */
function* evaluatedOn<T>(query: Query, target: Target, work: (document: Doc) => T): Steps<{ value: T } | undefined> {
  const document = decode(target.bytes);
  const evaluation = new Evaluation(() => work(document));
  const isDone = evaluation.advance() || (yield* finishEvaluation(query, target, evaluation));
  return isDone ? { value: evaluation.result as T } : undefined;
}

/**
 * Goes on with an evaluation that has had to pause. Returns false if another write changes the target meanwhile. The
 * job's later evaluations then make other writers wait, or it would never finish on a busy document.
 */
function* finishEvaluation(query: Query, target: Target, evaluation: Evaluation<unknown>): Steps<boolean> {
  const { member, job } = query.context;
  const collection = query.checkAlive();
  // An insert into a capped collection deletes as it goes, and cannot wait halfway.
  const reserves = job.wasOvertaken && job.request.transaction === undefined && !collection.capped;
  const release = reserves ? member.transactions.reserve(collection, target.bytes) : undefined;
  try {
    do {
      yield;
      if (!storedBytes(query, target)?.equals(target.bytes)) {
        job.wasOvertaken = true;
        return false;
      }
    } while (!evaluation.advance());
    return true;
  } finally {
    release?.();
  }
}

export function* remove(context: Context, request: DeleteRequest): Steps<ChangeResult> {
  const query = new Query(context, request, request.query);
  try {
    const projection = projectionOf(query, request);
    const result: Removal = { matched: 0, modified: 0, document: undefined };
    yield* forEachSlice(query, request.multi, (targets) => removeSome(query, request, projection, targets, result));
    return result;
  } catch (error) {
    yield endOfHolder(error);
  } finally {
    query.close();
  }
  return yield* remove(context, request);
}

type Removal = { matched: number; readonly modified: 0; document: Doc | undefined };

function* removeSome(
  query: Query,
  request: DeleteRequest,
  projection: Projection | undefined,
  targets: readonly Target[],
  result: Removal,
): Steps<number> {
  const { dataset, fence } = query.context;
  if (fence) for (const { bytes } of targets) requireOwned(fence, request.ns, decode(bytes));
  if (request.returning) {
    const projected = yield* evaluatedOn(query, targets[0], (found) => project(projection, found, targets[0].metadata));
    if (!projected) return 0;
    result.document = projected.value;
  }
  const recordKeys = targets.map(({ recordKey }) => recordKey);
  const count = deleteSome(dataset, query.checkAlive(), recordKeys, { request });
  result.matched += count;
  return count;
}

function project(projection: Projection | undefined, document: Doc, metadata?: Metadata): Doc {
  return projection ? projection.apply(attachMetadata(document, metadata)) : document;
}

export function* update(context: Context, request: UpdateRequest): Steps<ChangeResult> {
  const { job, dataset } = context;
  try {
    const { pauses } = job;
    const updater = updatePoint(context, request) ?? (yield* updateMatches(context, request));
    const { matched, modified, document } = updater;
    if (matched === 0 && request.upsert) return yield* updater.upsert(pauses);
    if (dataset.store.backlog !== undefined) yield dataset.store.backlog;
    return { matched, modified, document };
  } catch (error) {
    yield endOfHolder(error);
  }
  // Nothing has been changed yet, and the transaction may have changed what matches.
  return yield* update(context, request);
}

/** Changes the one match, if any, of a point read. Returns undefined, with nothing changed, if that needs a pause. */
function updatePoint(context: Context, request: UpdateRequest): Updater | undefined {
  const found = request.multi ? undefined : readPoint(context, request, 1);
  if (!found) return undefined;
  const updater = new Updater(new BoundQuery(context, request, request.query), request);
  if (found.matches === 0) return updater;
  const target = { recordKey: found.recordKeys[0], bytes: found.documents };
  const evaluation = updater.evaluationOn(target);
  if (!evaluation.advance()) return undefined;
  updater.store(target, evaluation.result as Edit);
  return updater;
}

function* updateMatches(context: Context, request: UpdateRequest): Steps<Updater> {
  const query = new Query(context, request, request.query);
  try {
    const updater = new Updater(query, request);
    yield* forEachSlice(query, request.multi, (targets) => updateSome(query, updater, targets));
    return updater;
  } finally {
    query.close();
  }
}

/** A small document may become a large one, or have many keys, so only the clock can tell when a slice is full. */
function* updateSome(query: Query, updater: Updater, targets: readonly Target[]): Steps<number> {
  const { job } = query.context;
  const { pauses } = job;
  let count = 0;
  try {
    do {
      const target = targets[count];
      const evaluation = updater.evaluationOn(target);
      if (!evaluation.advance() && !(yield* finishEvaluation(query, target, evaluation))) break;
      updater.store(target, evaluation.result as Edit);
    } while (++count < targets.length && !mustYield() && job.pauses === pauses);
  } catch (error) {
    // A transaction may take a target while its evaluation pauses.
    if (count === 0 || !(error instanceof Held)) throw error;
  }
  return count;
}

/** The outcome of an update on one document, which is not stored yet. */
interface Edit {
  /** With a `part`, these have only the fields that the update names. */
  readonly before: Doc;
  readonly after: Doc;
  readonly part: PartialDocument | undefined;
  readonly returned: Doc | undefined;
}

class Updater implements UpdateTime {
  matched = 0;
  modified = 0;
  document: Doc | undefined;
  readonly keepEmptyTimestamps: boolean | undefined;
  private readonly update: Update;
  private readonly layout: UpdateLayout;
  private readonly projection: Projection | undefined;
  private readonly changesShardKey: boolean;

  constructor(
    private readonly query: BoundQuery,
    private readonly request: UpdateRequest,
  ) {
    const { owned } = query.context;
    this.update = compileUpdate(request.update, query.queryContext, query.parameters);
    if (request.upsert) checkUpsertCondition(query.logical.filter);
    this.projection = projectionOf(query, request);
    this.keepEmptyTimestamps = request.keepEmptyTimestamps;
    query.prepared.updateLayout ??= updateLayoutOf(request.update, query.collection);
    this.layout = query.prepared.updateLayout;
    this.changesShardKey = owned !== undefined && mayChange(this.layout.changedFields, owned.key.topLevelFields);
  }

  date(): DateTime {
    return new DateTime(this.query.context.member.clock.now());
  }

  timestamp(): Timestamp {
    return this.query.context.member.clusterTime.next();
  }

  matchedPosition(document: Doc): number | undefined {
    return this.query.filter.matchedPosition(document);
  }

  evaluationOn(target: Target): Evaluation<Edit> {
    const part = this.needsWholeDocuments() ? undefined : this.layout.editor?.read(target.bytes);
    const before = part?.fields ?? decode(target.bytes);
    return new Evaluation(() => this.edit(target, before, part));
  }

  private needsWholeDocuments(): boolean {
    const { query, request } = this;
    const collection = query.checkAlive();
    if ((this.projection && !this.projection.plain) || query.context.fence || this.changesShardKey) return true;
    return collection.preparedIndexes.length > 0 || validatorOf(collection, request.bypassValidation) !== undefined;
  }

  private edit({ metadata }: Target, before: Doc, part: PartialDocument | undefined): Edit {
    const { returning } = this.request;
    if (!returning || part) return { before, after: this.update.apply(before, this, this), part, returned: undefined };
    const after = once(() => this.update.apply(before, this, this));
    return {
      before,
      after,
      part,
      returned: project(this.projection, returning === "before" ? before : after, metadata),
    };
  }

  store({ recordKey, bytes }: Target, { before, after, part, returned }: Edit): void {
    const { query, request, update, layout } = this;
    const { dataset, fence } = query.context;
    if (fence) for (const document of [before, after]) requireOwned(fence, request.ns, document);
    const encoded =
      after === before ? bytes : part ? encodeEdited(dataset, bytes, part, after) : encodeWithinLimit(after);
    this.document = returned;
    if (part && request.returning) {
      this.document = project(this.projection, decode(request.returning === "before" ? bytes : encoded));
    }
    if (after === before) {
      this.matched++;
      return;
    }
    const collection = query.checkAlive();
    // A validator may have come while the evaluation paused.
    if (!part) this.check(collection, before, after);
    else if (collection !== query.collection) this.check(collection, decode(bytes), decode(encoded));
    const reindexes =
      collection === query.collection ? layout.mayChangeKeys : mayChangeKeys(layout.changedFields, collection);
    const diff = update.kind === "replacement" ? undefined : () => update.diff(before, after);
    const origin = { request, limitsKeys: true };
    replaceRecord(dataset, collection, { recordKey, before: bytes, after: encoded, diff }, reindexes, origin);
    this.matched++;
    this.modified++;
  }

  private check(collection: Collection, before: Doc, after: Doc): void {
    const { job, owned } = this.query.context;
    withinDeadline(
      () => job.checkInterrupt(),
      () => this.validate(collection, before, after),
    );
    if (owned && this.changesShardKey) this.checkShardKey(owned, before, after);
  }

  /** `searchedAt` is how often the job had paused when it began to look for a match. */
  *upsert(searchedAt: number): Steps<ChangeResult> {
    const { query, request } = this;
    const { owned, job } = query.context;
    const inserted = yield* evaluated(() => this.update.upsert(query.filter, this));
    const bytes = encodeWithinLimit(inserted);
    const document =
      request.returning === "after" ? yield* evaluated(() => project(this.projection, inserted)) : undefined;
    const result = { matched: 0, modified: 0, upsertedId: inserted.get("_id"), document };
    if (owned && !owned.has(shardKeyOf(owned, inserted))) return { ...result, misplacedUpsert: inserted };
    const { refusal } = insertSlice(query.context, { ...request, keepEmptyTimestamps: true }, { bytes, count: 1 });
    if (!refusal) return result;
    if (job.pauses > searchedAt && hasCode(refusal, "DuplicateKey")) {
      // Another upsert may have inserted the match during a pause.
      const updated = yield* update(query.context, { ...request, upsert: false });
      if (updated.matched > 0) return updated;
    }
    throw refusal;
  }

  private validate(collection: Collection, before: Doc, after: Doc): void {
    const validator = validatorOf(collection, this.request.bypassValidation);
    const isInvalid =
      validator &&
      !passes(validator, after) &&
      (collection.options.get("validationLevel") !== "moderate" || passes(validator, before));
    const { context } = this.query;
    const refusal =
      (isInvalid && reportInvalid(context, collection, after)) || findNewDuplicate(context, collection, after, before);
    if (refusal) throw refusal;
  }

  private checkShardKey(owned: OwnedRanges, before: Doc, after: Doc): void {
    const key = shardKeyOf(owned, after);
    if (key === owned.key.keyOf(before)) return;
    if (this.request.multi)
      fail("InvalidOptions", "Multi-update operations are not allowed when updating the shard key field.");
    if (this.request.keepsShardKey) {
      const rule = "in a multi-statement transaction or with retryWrites: true";
      fail("IllegalOperation", `Must run update to shard key field ${rule}.`);
    }
    if (owned.has(key)) return;
    throw new DatabaseError("WouldChangeOwningShard", "This update would cause the doc to change owning shards", {
      info: doc({ preImage: before, postImage: after }),
    });
  }
}

function shardKeyOf(owned: OwnedRanges, document: Doc): string {
  try {
    return owned.key.keyOf(document);
  } catch (error) {
    throw hasCode(error, "ShardKeyNotFound") ? new DatabaseError("NotSingleValueField", error.message) : error;
  }
}

function encodeWithinLimit(document: Doc): Buffer {
  return withinLimit(encode(document, resultWriter));
}

function encodeEdited(dataset: Dataset, bytes: Buffer, part: PartialDocument, changed: Doc): Buffer {
  writeEdited(resultWriter.reset(), bytes, part, changed);
  const edited = withinLimit(resultWriter.view());
  // An observer or a transaction may keep what it is shown.
  return dataset.observers.size > 0 || dataset.guard ? Buffer.from(edited) : edited;
}

function withinLimit(bytes: Buffer): Buffer {
  if (bytes.length <= MAX_DOCUMENT_BYTES) return bytes;
  return fail("BSONObjectTooLarge", `Resulting document after update is larger than ${MAX_DOCUMENT_BYTES}`);
}
