// The driver's named constants, and its classes for concerns. Each stands for a plain value that options also take.

export const ReturnDocument = Object.freeze({ BEFORE: "before", AFTER: "after" } as const);
export type ReturnDocument = (typeof ReturnDocument)[keyof typeof ReturnDocument];

export const ProfilingLevel = Object.freeze({ off: "off", slowOnly: "slow_only", all: "all" } as const);
export type ProfilingLevel = (typeof ProfilingLevel)[keyof typeof ProfilingLevel];

export const CursorTimeoutMode = Object.freeze({ ITERATION: "iteration", LIFETIME: "cursorLifetime" } as const);
export type CursorTimeoutMode = (typeof CursorTimeoutMode)[keyof typeof CursorTimeoutMode];

export const MongoErrorLabel = namesOf(
  "TransientTransactionError",
  "UnknownTransactionCommitResult",
  "RetryableWriteError",
  "ResumableChangeStreamError",
  "NoWritesPerformed",
);
export type MongoErrorLabel = keyof typeof MongoErrorLabel;

export const ExplainVerbosity = namesOf("queryPlanner", "queryPlannerExtended", "executionStats", "allPlansExecution");
export type ExplainVerbosity = keyof typeof ExplainVerbosity;

export const ReadConcernLevel = namesOf("local", "available", "majority", "linearizable", "snapshot");
export type ReadConcernLevel = keyof typeof ReadConcernLevel;

export const ReadPreferenceMode = namesOf("primary", "primaryPreferred", "secondary", "secondaryPreferred", "nearest");
export type ReadPreferenceMode = keyof typeof ReadPreferenceMode;

export type TagSet = Record<string, string>;

function namesOf<Name extends string>(...names: Name[]): { readonly [Each in Name]: Each } {
  return Object.freeze(Object.fromEntries(names.map((name) => [name, name]))) as { [Each in Name]: Each };
}

export class ReadPreference {
  static readonly PRIMARY = "primary";
  static readonly PRIMARY_PREFERRED = "primaryPreferred";
  static readonly SECONDARY = "secondary";
  static readonly SECONDARY_PREFERRED = "secondaryPreferred";
  static readonly NEAREST = "nearest";
  static readonly primary = new ReadPreference("primary");
  static readonly primaryPreferred = new ReadPreference("primaryPreferred");
  static readonly secondary = new ReadPreference("secondary");
  static readonly secondaryPreferred = new ReadPreference("secondaryPreferred");
  static readonly nearest = new ReadPreference("nearest");

  readonly maxStalenessSeconds: number | undefined;

  constructor(
    readonly mode: ReadPreferenceMode,
    readonly tags?: TagSet[],
    options?: { maxStalenessSeconds?: number },
  ) {
    this.maxStalenessSeconds = options?.maxStalenessSeconds;
  }
}

export class ReadConcern {
  static readonly AVAILABLE = "available";
  static readonly MAJORITY = "majority";
  static readonly LINEARIZABLE = "linearizable";
  static readonly SNAPSHOT = "snapshot";

  constructor(readonly level: ReadConcernLevel) {}
}

export class WriteConcern {
  constructor(
    readonly w?: number | string,
    readonly wtimeoutMS?: number,
    readonly journal?: boolean,
  ) {}
}
