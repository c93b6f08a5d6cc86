// What `validate`, `dbHash` and `compact` ask of a shard, and what it answers.
import type { Binary, Doc } from "../../base/values.ts";
import type { Envelope } from "../messages.ts";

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

/** Its lists are cut short after the first hundred items. */
export interface Validation {
  readonly uuid: Binary;
  records: number;
  /** How many documents fail the collection's validator. */
  nonCompliant: number;
  readonly corruptRecords: number[];
  readonly missingEntries: Doc[];
  readonly extraEntries: Doc[];
  /** Those of the indexes are not among them. */
  readonly errors: string[];
  readonly warnings: string[];
  readonly indexes: IndexFindings[];
}

export interface HashRequest extends Envelope {
  /** The collections of the database `ns` that are wanted; all if there are none. */
  readonly names: readonly string[];
}

export interface CollectionHash {
  readonly name: string;
  readonly uuid: Binary;
  readonly isCapped: boolean;
  readonly md5: string;
}

export interface CompactRequest extends Envelope {
  readonly dryRun?: boolean;
}
