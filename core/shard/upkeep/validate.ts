// Checks a collection's documents against its indexes, and with `full` every page of its trees.

import { kernel } from "../../../bindings/engine/kernel.ts";
import {
  makeIndexEntry,
  type RecordKey,
  readIndexEntry,
  readRecordKey,
  recordKeyIn,
  recordNumber,
  treeKeyOf,
} from "../../../bindings/engine/record-key.ts";
import { isDamage } from "../../../bindings/engine/storage-error.ts";
import type { TreeId, View } from "../../../bindings/engine/view.ts";
import { Image } from "../../../bindings/inspect/image.ts";
import { TreeWalk } from "../../../bindings/inspect/tree-walk.ts";
import { decode } from "../../base/decode.ts";
import type { Key } from "../../base/keys.ts";
import { type Binary, type Doc, doc, MAX_BSON_DEPTH } from "../../base/values.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import { entriesIfIndexable } from "../data/index-keys.ts";
import type { Steps } from "../job.ts";
import type { Envelope } from "../messages.ts";
import { passes, validatorOf } from "../write/validation.ts";

export interface ValidateRequest extends Envelope {
  readonly full?: boolean;
  readonly metadataOnly?: boolean;
}

export interface IndexFindings {
  readonly spec: Doc;
  readonly isMultikey: boolean;
  keys: number;
  readonly errors: string[];
}

/** Each list in a validation is cut short after its first hundred items. */
export interface Validation {
  readonly uuid: Binary;
  records: number;
  /** How many documents fail the collection's validator. */
  nonCompliant: number;
  readonly corruptRecords: number[];
  readonly missingEntries: Doc[];
  readonly extraEntries: Doc[];
  /** The errors of the indexes are listed with each index, not here. */
  readonly errors: string[];
  readonly warnings: string[];
  readonly indexes: IndexFindings[];
}

const MOST_LISTED = 100;

/** Validates a snapshot of the collection, so writes may go on. */
export function* validateCollection(dataset: Dataset, request: ValidateRequest): Steps<Validation | undefined> {
  const collection = dataset.find(request.ns);
  if (!collection) return undefined;
  const validator = new Validator(collection);
  // A store that takes no writes cannot be frozen.
  const image = request.full && !dataset.store.writeRefusal ? new Image(dataset.store) : undefined;
  const view = dataset.store.snapshot();
  try {
    if (image) yield* validator.checkPages(image);
    else if (request.full) validator.result.warnings.push("Its pages were not checked, as writes have failed");
    if (!request.metadataOnly) yield* validator.checkContent(view);
    return validator.result;
  } finally {
    view.release();
    image?.release();
  }
}

export function isSound({ errors, indexes }: Validation): boolean {
  return errors.length === 0 && indexes.every((index) => index.errors.length === 0);
}

export function isWellFormed(document: Buffer): boolean {
  const { count, problem } = kernel().validate(document, MAX_BSON_DEPTH);
  return !problem && count === 1;
}

function note<T>(list: T[], item: T): void {
  if (list.length < MOST_LISTED) list.push(item);
}

interface IndexState {
  readonly index: StoredIndex;
  readonly findings: IndexFindings;
  found: number;
  missing: number;
  lacksArrays: boolean;
  isReadable: boolean;
}

class Validator {
  readonly result: Validation;
  private readonly states: IndexState[];

  constructor(private readonly collection: Collection) {
    this.states = collection.indexes.map((index) => {
      const findings = { spec: index.definition.spec, isMultikey: index.arrayPaths.size > 0, keys: 0, errors: [] };
      return { index, findings, found: 0, missing: 0, lacksArrays: false, isReadable: true };
    });
    this.result = {
      uuid: collection.uuid,
      records: 0,
      nonCompliant: 0,
      corruptRecords: [],
      missingEntries: [],
      extraEntries: [],
      errors: [],
      warnings: [],
      indexes: this.states.map(({ findings }) => findings),
    };
  }

  *checkPages(image: Image): Steps<void> {
    const check = function* (tree: TreeId, errors: string[]): Steps<void> {
      const summary = image.manifest.trees.get(tree);
      if (!summary) return note(errors, `its tree, number ${tree}, is missing`);
      const walk = new TreeWalk(image.reader(true));
      for (const _ of walk.entries(summary.root)) yield;
      for (const problem of walk.problems(summary)) note(errors, problem);
    };
    yield* check(this.collection.records, this.result.errors);
    for (const { index, findings } of this.states) yield* check(index.tree, findings.errors);
  }

  *checkContent(view: View): Steps<void> {
    const { result } = this;
    const isWhole = yield* unlessDamaged(result.errors, this.checkRecords(view));
    if (result.corruptRecords.length > 0) result.errors.push("some documents are not well-formed BSON");
    if (result.nonCompliant > 0) result.warnings.push("Some documents do not pass the collection's validator");
    for (const state of this.states) {
      const { findings, missing, lacksArrays } = state;
      if (missing > 0) findings.errors.push(`it lacks ${missing} of the documents' entries`);
      if (lacksArrays) findings.errors.push("a document has an array on its paths, which the catalog does not know");
      if (isWhole && state.isReadable) yield* unlessDamaged(findings.errors, this.findExtraEntries(view, state));
    }
  }

  private *checkRecords(view: View): Steps<void> {
    const { result, collection } = this;
    const validator = validatorOf(collection, false);
    for (const { key, value } of view.entries(collection.records)) {
      result.records++;
      yield;
      if (!isWellFormed(value)) {
        note(result.corruptRecords, recordNumber(recordKeyIn(key)));
        continue;
      }
      const document = decode(value);
      if (validator && !passes(validator, document)) result.nonCompliant++;
      for (const state of this.states) if (state.isReadable) this.findEntries(view, state, document, recordKeyIn(key));
    }
  }

  private findEntries(view: View, state: IndexState, document: Doc, recordKey: RecordKey): void {
    const { definition, tree, arrayPaths: known } = state.index;
    const { keys, arrayPaths } = entriesIfIndexable(definition, document, Infinity);
    const has = (key: Key): boolean => {
      const value = view.get(tree, makeIndexEntry(key, recordKey, definition.unique).key);
      return value !== undefined && (!definition.unique || readRecordKey(value) === recordKey);
    };
    if (!arrayPaths.every((path) => known.has(path))) state.lacksArrays = true;
    try {
      const missing = keys.filter((key) => !has(key)).length;
      state.found += keys.length - missing;
      state.missing += missing;
      if (missing === 0) return;
      const entry = { indexName: definition.name, recordId: BigInt(recordNumber(recordKey)) };
      note(this.result.missingEntries, doc({ ...entry, idKey: { _id: document.get("_id") } }));
    } catch (error) {
      noteDamage(state.findings.errors, error);
      state.isReadable = false;
    }
  }

  private *findExtraEntries(view: View, { index, findings, found }: IndexState): Steps<void> {
    const { definition, tree } = index;
    findings.keys = view.stats(tree).count;
    if (findings.keys === found) return;
    findings.errors.push(`it counts ${findings.keys} entries, of which the documents explain ${found}`);
    for (const entry of view.entries(tree)) {
      const { key, recordKey } = readIndexEntry(entry, definition.unique);
      const bytes = view.get(this.collection.records, treeKeyOf(recordKey));
      if (
        !bytes ||
        !isWellFormed(bytes) ||
        !entriesIfIndexable(definition, decode(bytes), Infinity).keys.includes(key)
      ) {
        note(this.result.extraEntries, doc({ indexName: definition.name, recordId: BigInt(recordNumber(recordKey)) }));
      }
      yield;
    }
  }
}

/** Runs the steps, and notes any damage that stops them. Returns true if they ran to their end. */
function* unlessDamaged(errors: string[], steps: Steps<void>): Steps<boolean> {
  try {
    yield* steps;
    return true;
  } catch (error) {
    noteDamage(errors, error);
    return false;
  }
}

function noteDamage(errors: string[], error: unknown): void {
  if (!isDamage(error)) throw error;
  if (!errors.some((known) => known.startsWith(error.finding))) note(errors, error.finding);
}
