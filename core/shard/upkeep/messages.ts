// What `validate`, `dbHash` and `compact` ask of a shard, and what it answers.
import type { MaybePromise } from "../../base/pace.ts";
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

/** Each answers with undefined if the collection is missing. */
export interface ShardUpkeep {
  validate(request: ValidateRequest): MaybePromise<Validation | undefined>;
  /** Of one moment, in order of their names. */
  hashCollections(request: HashRequest): MaybePromise<CollectionHash[]>;
  /** Answers with how many bytes the store's files have lost, or about how many they would. */
  compact(request: CompactRequest): MaybePromise<number | undefined>;
}
