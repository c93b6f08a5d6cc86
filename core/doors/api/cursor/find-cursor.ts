// The cursor of `find`, and the commands of `find` and `findOne`.
import type { Document } from "bson";
import { lazy } from "../../../base/lazy.ts";
import type { MaybePromise } from "../../../base/pace.ts";
import type { Reply } from "../../../base/request.ts";
import type { Doc } from "../../../base/values.ts";
import { FILTER, fieldRules, SKIP } from "../../../query/prepared/parameters.ts";
import {
  commandBody,
  copyOptions,
  type ExplainLike,
  type FindOptions,
  projectionDoc,
  sortDoc,
} from "../call-options.ts";
import type { BSONSerializeOptions } from "../codec/bson-options.ts";
import { toDoc } from "../codec/to-value.ts";
import { invalidArgument, MongoTailableCursorError } from "../errors.ts";
import type { Method, MethodCall } from "../prepared-calls.ts";
import { countIn } from "../replies.ts";
import type { Scope } from "../scope.ts";
import type { CollationOptions, Hint, Sort, SortDirection } from "../types.ts";
import { AbstractCursor, requireNumber } from "./cursor.ts";
import { ResumableCursor } from "./resumable.ts";

const FIND_OPTIONS = [
  "hint",
  "skip",
  "min",
  "max",
  "returnKey",
  "showRecordId",
  "tailable",
  "awaitData",
  "noCursorTimeout",
  "allowPartialResults",
  "allowDiskUse",
  "collation",
  "let",
  "singleBatch",
] as const;

export const FIND: Method<FindOptions> = {
  name: "find",
  kind: "read",
  selection: FILTER,
  options: fieldRules({ skip: SKIP }),
  command: findCommand,
};

export const FIND_ONE: Method<FindOptions> = {
  ...FIND,
  name: "findOne",
  command(call) {
    const body = findCommand(call).set("limit", 1).set("singleBatch", true);
    body.delete("batchSize");
    return body;
  },
};

function findCommand({ target, selection, options, bson }: MethodCall<FindOptions>): Doc {
  const body = commandBody("find", target).set("filter", filterDoc(selection, bson));
  if (!options) return body;
  const { sort, projection, limit, batchSize } = options;
  if (sort) body.set("sort", sortDoc(sort));
  if (projection) body.set("projection", projectionDoc(projection, bson));
  copyOptions(body, options, FIND_OPTIONS, bson);
  if (limit) body.set("limit", Math.abs(limit));
  if (batchSize != null) body.set("batchSize", Math.abs(batchSize));
  if ((limit ?? 0) < 0 || (batchSize ?? 0) < 0) body.set("singleBatch", true);
  return body;
}

/** As in the driver, a bare ObjectId stands for the filter on `_id`. */
function filterDoc(filter: Document, bson: BSONSerializeOptions): Doc {
  if (typeof filter !== "object" || Array.isArray(filter)) {
    invalidArgument("Query filter must be a plain object or ObjectId");
  }
  return toDoc(filter?._bsontype === "ObjectId" ? { _id: filter } : (filter ?? {}), bson);
}

export class FindCursor<T = Document> extends AbstractCursor<T, FindOptions> {
  /** @internal */
  constructor(
    parent: Scope,
    private readonly collection: string,
    private query: Document,
    options?: FindOptions,
  ) {
    super(parent, options);
  }

  protected start(scope: Scope): MaybePromise<Reply> {
    const { explain } = this.options;
    if (explain) return scope.explainAsCursor(scope.commandOf(FIND, this.collection, this.query), explain);
    return scope.call(FIND, this.collection, this.query);
  }

  clone(): FindCursor<T> {
    return new FindCursor(this.parent, this.collection, this.query, this.options);
  }

  override map<U>(transform: (document: T) => U): FindCursor<U> {
    return super.map(transform) as FindCursor<U>;
  }

  async explain(verbosity?: ExplainLike): Promise<Document> {
    const scope = this.parent.with(this.options);
    return scope.explain(scope.commandOf(FIND, this.collection, this.query), verbosity);
  }

  /** Returns how many documents the cursor would give. */
  async count(options?: FindOptions): Promise<number> {
    const all = { ...this.options, ...options };
    const scope = this.parent.with(all);
    const body = commandBody("count", this.collection).set("query", filterDoc(this.query, scope.bson));
    copyOptions(body, all, ["skip", "limit", "hint", "collation"], scope.bson);
    return countIn((await scope.run(body, "read")).body, "n");
  }

  /** Returns the same read as a cursor that resumes after a failover or an orphan clean-up, and repeats no document. */
  resumable(): ResumableCursor<T> {
    this.requireUnstarted();
    const { parent, collection, query, options, mapping } = this;
    // A deadline for the cursor's life begins with the first query, and spans those that resume it.
    const deadline = lazy(() => (this.timesEachRead ? undefined : parent.with(options).deadline));
    const find = (filter: Document, own: FindOptions): FindCursor =>
      new FindCursor(parent, collection, filter, { ...own, deadline: deadline() });
    return new ResumableCursor(find, query, { ...parent.bson, ...options }, mapping);
  }

  filter(filter: Document): this {
    this.requireUnstarted();
    this.query = filter;
    return this;
  }

  sort(sort: Sort, direction?: SortDirection): this {
    this.refuseIfTailable("sorting");
    const whole: Sort = typeof sort === "string" && direction ? [sort, direction] : sort;
    if (whole) sortDoc(whole);
    return this.set({ sort: whole });
  }

  limit(limit: number): this {
    this.refuseIfTailable("limit");
    return this.set({ limit: requireNumber("limit", limit) });
  }

  skip(skip: number): this {
    this.refuseIfTailable("skip");
    return this.set({ skip: requireNumber("skip", skip) });
  }

  project<U extends Document = Document>(projection: Document): FindCursor<U> {
    return this.set({ projection }) as unknown as FindCursor<U>;
  }

  hint(hint: Hint): this {
    return this.set({ hint });
  }

  min(min: Document): this {
    return this.set({ min });
  }

  max(max: Document): this {
    return this.set({ max });
  }

  collation(collation: CollationOptions): this {
    return this.set({ collation });
  }

  comment(comment: unknown): this {
    return this.set({ comment });
  }

  returnKey(returnKey: boolean): this {
    return this.set({ returnKey });
  }

  showRecordId(showRecordId: boolean): this {
    return this.set({ showRecordId });
  }

  allowDiskUse(allowDiskUse = true): this {
    if (!this.options.sort) invalidArgument('Option "allowDiskUse" requires a sort specification');
    return this.set({ allowDiskUse });
  }

  maxAwaitTimeMS(maxAwaitTimeMS: number): this {
    return this.set({ maxAwaitTimeMS: requireNumber("maxAwaitTimeMS", maxAwaitTimeMS) });
  }

  private refuseIfTailable(what: string): void {
    if (this.options.tailable) throw new MongoTailableCursorError(`Tailable cursor does not support ${what}`);
  }
}
