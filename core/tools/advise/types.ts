// The advice, as `--json` prints it. BSON values are in Extended JSON, and shares run from 0 to 1.

export interface Advice {
  readonly source: string;
  /** The collection that the commands shard. */
  readonly namespace: string;
  readonly documents: number;
  readonly bytes: number;
  /** How many documents were examined. The distribution counts all of them even so. */
  readonly sampled: number;
  readonly shards: number;
  readonly chunkSizeBytes: number;
  readonly queries: number;
  readonly notes: readonly string[];
  /** The best key comes first. */
  readonly keys: readonly KeyAdvice[];
}

export interface KeyAdvice extends Measures {
  /** The score runs from 0, for a key that cannot be used, to 100. */
  readonly score: number;
  readonly reasons: readonly Reason[];
}

export interface Measures {
  readonly key: unknown;
  readonly name: string;
  readonly distribution: readonly ShardShare[];
  /** Documents that have an array in the key, and so cannot be stored. */
  readonly unshardable: number;
  /** The share of the documents in which a field of the key is null or missing. */
  readonly missingShare: number;
  readonly distinctValues: number;
  readonly commonValues: readonly { readonly value: string; readonly share: number }[];
  /** The rank correlation of the key with the order of writing: 1 always rises, and -1 always falls. */
  readonly trend: number;
  /** Each shard's share of the writes in each period, from the oldest. */
  readonly writesOverTime: readonly (readonly number[])[];
  /** Values that are already too large to move. */
  readonly jumboChunks: number;
  /** The collection's size at which its largest value becomes jumbo; null if no value repeats. */
  readonly firstJumboAtBytes: number | null;
  readonly targeting: Targeting | null;
  /** The commands that give an empty collection this distribution. */
  readonly commands: readonly unknown[];
}

export interface ShardShare {
  readonly shard: string;
  /** The range is that of the shard's chunk. It is null if the key has too few values to give the shard one. */
  readonly range: { readonly min: unknown; readonly max: unknown; readonly text: string } | null;
  readonly documents: number;
  readonly bytes: number;
  /** This is the shard's share of the bytes. */
  readonly share: number;
  readonly newestWritesShare: number;
}

export interface Targeting {
  readonly oneShard: number;
  readonly someShards: number;
  readonly allShards: number;
  readonly averageShards: number;
  /** The share of the queries that ask for a range of the hashed field, and go to every shard. */
  readonly hashedRanges: number;
}

export interface Reason {
  readonly level: "bad" | "warning" | "good";
  readonly title: string;
  readonly text: string;
}
