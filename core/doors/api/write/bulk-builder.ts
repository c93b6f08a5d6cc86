// The builders of `initializeOrderedBulkOp` and `initializeUnorderedBulkOp`.
import type { Document } from "bson";
import type { BulkWriteOptions } from "../call-options.ts";
import { invalidArgument, MongoBatchReExecutionError } from "../errors.ts";
import type { Scope } from "../scope.ts";
import type { CollationOptions, Hint } from "../types.ts";
import { type AnyBulkWriteOperation, writeAll } from "./bulk.ts";
import type { BulkWriteResult } from "./bulk-result.ts";
import { ensureId } from "./statements.ts";

export class BulkOperation {
  private readonly operations: Document[] = [];
  private hasExecuted = false;

  /** @internal */
  constructor(
    private readonly parent: Scope,
    private readonly collection: string,
    readonly isOrdered: boolean,
    private readonly options: BulkWriteOptions | undefined,
  ) {}

  get length(): number {
    return this.operations.length;
  }

  insert(document: Document): this {
    ensureId(document, this.parent.with(this.options).settings);
    return this.raw({ insertOne: { document } });
  }

  find(filter: Document): FindOperators {
    if (!filter) invalidArgument("Bulk find operation must specify a selector");
    return new FindOperators(this, { filter });
  }

  raw(operation: AnyBulkWriteOperation): this {
    this.operations.push(operation);
    return this;
  }

  async execute(options?: BulkWriteOptions): Promise<BulkWriteResult> {
    if (this.hasExecuted) throw new MongoBatchReExecutionError("This batch has already been executed");
    this.hasExecuted = true;
    const all: BulkWriteOptions = { ...this.options, ...options, ordered: this.isOrdered };
    return writeAll(this.parent.with(all), this.collection, this.operations);
  }
}

/** These methods say what to do with the documents that `find` chose. */
export class FindOperators {
  /** @internal */
  constructor(
    private readonly bulk: BulkOperation,
    private readonly model: { filter: Document } & Document,
  ) {}

  upsert(): this {
    this.model.upsert = true;
    return this;
  }

  collation(collation: CollationOptions): this {
    this.model.collation = collation;
    return this;
  }

  arrayFilters(arrayFilters: Document[]): this {
    this.model.arrayFilters = arrayFilters;
    return this;
  }

  hint(hint: Hint): this {
    this.model.hint = hint;
    return this;
  }

  update(update: Document | Document[]): BulkOperation {
    return this.bulk.raw({ updateMany: { ...this.model, update } });
  }

  updateOne(update: Document | Document[]): BulkOperation {
    return this.bulk.raw({ updateOne: { ...this.model, update } });
  }

  replaceOne(replacement: Document): BulkOperation {
    return this.bulk.raw({ replaceOne: { ...this.model, replacement } });
  }

  delete(): BulkOperation {
    return this.bulk.raw({ deleteMany: { ...this.model } });
  }

  deleteOne(): BulkOperation {
    return this.bulk.raw({ deleteOne: { ...this.model } });
  }
}
