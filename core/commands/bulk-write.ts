// bulkWrite: inserts, updates and deletes on any collections, with a cursor over their outcomes.

import { encodeBatch } from "../base/batch.ts";
import { fail } from "../base/errors.ts";
import type { MaybePromise } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { type Doc, doc, double, firstName, integer } from "../base/values.ts";
import { checkNamespace } from "../cluster/config/namespace.ts";
import { remove, update } from "../cluster/router/changes.ts";
import { checkWritable } from "../cluster/router/router.ts";
import type { IndexedError } from "../shard/messages.ts";
import {
  ArgumentParser,
  arrayOf,
  boolean,
  count,
  flag,
  hint,
  nonEmpty,
  object,
  objects,
  type Parsed,
  required,
  struct,
  text,
} from "./arguments.ts";
import { type Call, type Commands, command } from "./command.ts";
import { cursorOptions, replyWithList, variablesOf } from "./reads.ts";
import {
  checkBatchSize,
  checkUpdateSort,
  deleteOf,
  describeErrors,
  insertDocuments,
  modification,
  runStatements,
  statementError,
  updateOf,
  WRITE_ARGUMENTS,
} from "./writes.ts";

const SELECTION = { filter: required(object), multi: boolean, hint, collation: nonEmpty };
const UPDATE = {
  ...SELECTION,
  update: required(count),
  updateMods: required(modification),
  upsert: boolean,
  arrayFilters: objects,
  constants: object,
  sort: nonEmpty,
};
const DELETE = { ...SELECTION, delete: required(count) };
const insertParser = new ArgumentParser({ insert: required(count), document: required(object) });
const updateParser = new ArgumentParser(UPDATE);
const deleteParser = new ArgumentParser(DELETE);

const ARGUMENTS = {
  ...WRITE_ARGUMENTS,
  ops: required(objects),
  nsInfo: required(arrayOf(struct({ ns: required(text) }))),
  cursor: cursorOptions,
  errorsOnly: flag,
};

/** Consecutive inserts into one collection are one step. `index` is that of its first operation. */
type Step = { readonly index: number; readonly ns: string } & (
  | { readonly kind: "insert"; readonly documents: Doc[] }
  | { readonly kind: "update"; readonly fields: Parsed<typeof UPDATE> }
  | { readonly kind: "delete"; readonly fields: Parsed<typeof DELETE> }
);

function parseSteps({ ops, nsInfo }: Parsed<typeof ARGUMENTS>): Step[] {
  for (const { ns } of nsInfo) {
    checkNamespace(ns);
    checkWritable(ns);
  }
  const nsAt = (at: number): string =>
    nsInfo[at]?.ns ?? fail("BadValue", `bulkWrite has no nsInfo entry at index ${at}`);
  const steps: Step[] = [];
  for (const [index, op] of ops.entries()) {
    const kind = firstName(op);
    if (kind === "insert") {
      const { insert: at, document } = insertParser.parse(op, "bulkWrite.ops");
      const last = steps.at(-1);
      if (last?.kind === "insert" && last.ns === nsAt(at)) last.documents.push(document);
      else steps.push({ kind, index, ns: nsAt(at), documents: [document] });
    } else if (kind === "update") {
      const fields = updateParser.parse(op, "bulkWrite.ops");
      checkUpdateSort(fields);
      steps.push({ kind, index, ns: nsAt(fields.update), fields });
    } else {
      const fields = deleteParser.parse(op, "bulkWrite.ops");
      steps.push({ kind: "delete", index, ns: nsAt(fields.delete), fields });
    }
  }
  return steps;
}

class BulkWrite {
  private readonly totals = { nInserted: 0, nMatched: 0, nModified: 0, nUpserted: 0, nDeleted: 0 };
  /** The outcomes are at the indexes of their operations. */
  private readonly outcomes: Doc[] = [];
  private readonly variables: Doc;
  private readonly ordered: boolean;

  constructor(
    private readonly call: Call,
    private readonly args: Parsed<typeof ARGUMENTS>,
  ) {
    this.variables = variablesOf(call, args.let);
    this.ordered = args.ordered ?? true;
  }

  async run(): Promise<Reply> {
    const steps = parseSteps(this.args);
    const run = (at: number, errors: IndexedError[]): MaybePromise<void> => this.runStep(steps[at], errors);
    const describe = (error: unknown, at: number): IndexedError => {
      if (steps[at].kind === "insert") throw error;
      return statementError(error, steps[at].index);
    };
    return this.reply(await runStatements(steps.length, this.ordered, run, describe));
  }

  private runStep(step: Step, errors: IndexedError[]): MaybePromise<void> {
    if (step.kind === "insert") return this.insert(step.index, step.ns, step.documents, errors);
    return step.kind === "update"
      ? this.update(step.index, step.ns, step.fields)
      : this.delete(step.index, step.ns, step.fields);
  }

  private async insert(first: number, ns: string, documents: Doc[], allErrors: IndexedError[]): Promise<void> {
    const options = {
      ordered: this.ordered,
      bypassValidation: this.args.bypassDocumentValidation,
      keepEmptyTimestamps: this.args.bypassEmptyTsReplacement,
    };
    const { inserted, errors } = await insertDocuments(this.call, ns, encodeBatch(documents), options);
    this.totals.nInserted += inserted;
    for (let at = 0; at < inserted + errors.length; at++) this.succeed(first + at, { n: 1 });
    for (const { index, error } of errors) allErrors.push({ index: first + index, error });
  }

  private async update(index: number, ns: string, fields: Parsed<typeof UPDATE>): Promise<void> {
    const { cluster, operation } = this.call;
    const given = { ...fields, q: fields.filter, u: fields.updateMods, c: fields.constants };
    const statement = updateOf(this.call, ns, given, this.variables, this.args);
    const { matched, modified, upsertedId } = await update(cluster, operation, ns, statement);
    const upserted = upsertedId === undefined ? undefined : { _id: upsertedId };
    this.totals.nMatched += matched;
    this.totals.nModified += modified;
    if (upserted) this.totals.nUpserted++;
    this.succeed(index, { n: upserted ? 1 : integer(matched), nModified: integer(modified), upserted });
  }

  private async delete(index: number, ns: string, fields: Parsed<typeof DELETE>): Promise<void> {
    const { router, operation } = this.call;
    const { filter, multi = false, hint, collation } = fields;
    const statement = deleteOf(this.call, ns, { filter, multi, hint, collation }, this.variables);
    const { matched } = await remove(router, operation, ns, statement);
    this.totals.nDeleted += matched;
    this.succeed(index, { n: integer(matched) });
  }

  private succeed(idx: number, fields: Parameters<typeof doc>[0]): void {
    if (!this.args.errorsOnly) this.outcomes[idx] = doc({ ok: double(1), idx, ...fields });
  }

  private async reply(errors: IndexedError[]): Promise<Reply> {
    for (const [at, fields] of describeErrors(errors).entries()) {
      const idx = errors[at].index;
      this.outcomes[idx] = new Map([...doc({ ok: double(0), idx }), ...fields, ["n", 0]]);
    }
    const outcomes = this.outcomes.filter(Boolean);
    const { cursor } = await replyWithList(this.call, "admin.$cmd.bulkWrite", outcomes, this.args.cursor?.batchSize);
    return { body: doc({ nErrors: errors.length, ...this.totals }), cursor };
  }
}

export const bulkWriteCommands: Commands = {
  bulkWrite: command({
    arguments: ARGUMENTS,
    // It acts on the collections of `nsInfo`, with the action of each operation.
    privilege: { action: "bulkWrite", resource: "cluster" },
    adminOnly: true,
    writes: true,
    run(call, args) {
      checkBatchSize(args.ops.length);
      return new BulkWrite(call, args).run();
    },
  }),
};
