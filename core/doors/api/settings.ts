// The options that are inherited: from client to database, to collection, to call.
import { type Doc, doc } from "../../base/values.ts";
import { type BSONSerializeOptions, DEFAULT_BSON_OPTIONS, inheritBsonOptions } from "./codec/bson-options.ts";
import { toDoc, toValue } from "./codec/to-value.ts";
import { type ReadConcernLevel, ReadPreferenceMode, type TagSet } from "./constants.ts";
import { invalidArgument } from "./errors.ts";

export type ReadPreferenceLike =
  ReadPreferenceMode | { mode: ReadPreferenceMode; tags?: TagSet[]; maxStalenessSeconds?: number };
export type ReadConcernLike = ReadConcernLevel | { level: ReadConcernLevel };

export interface WriteConcernSettings {
  w?: number | string;
  j?: boolean;
  journal?: boolean;
  fsync?: boolean | 1;
  wtimeout?: number;
  wtimeoutMS?: number;
}

export interface PkFactory {
  createPk(): unknown;
}

/** What a client, a database or a collection passes on to its operations. */
export interface InheritedOptions extends BSONSerializeOptions {
  readConcern?: ReadConcernLike;
  writeConcern?: WriteConcernSettings;
  readPreference?: ReadPreferenceLike;
  /** How long a whole call may take, with its waits and retries. 0 means no limit. */
  timeoutMS?: number;
  pkFactory?: PkFactory;
  forceServerObjectId?: boolean;
  retryWrites?: boolean;
}

export const INHERITED_OPTION_NAMES = [
  "readConcern",
  "writeConcern",
  "readPreference",
  "timeoutMS",
  "pkFactory",
  "forceServerObjectId",
  "retryWrites",
] as const;

/** Inherited options, in the form that commands carry. */
export interface Settings {
  readonly bson: BSONSerializeOptions;
  readonly readConcern?: Doc;
  readonly writeConcern?: Doc;
  /** Reading from the primary needs no preference, and leaves this undefined. */
  readonly readPreference?: Doc;
  readonly timeoutMS?: number;
  readonly pkFactory?: PkFactory;
  readonly forceServerObjectId?: boolean;
  readonly retryWrites: boolean;
}

export const DEFAULT_SETTINGS: Settings = inherit({ bson: DEFAULT_BSON_OPTIONS, retryWrites: true }, {});

export function inherit(parent: Settings, options: InheritedOptions | undefined): Settings {
  if (!options) return parent;
  const { readConcern, writeConcern, readPreference } = options;
  return {
    bson: inheritBsonOptions(parent.bson, options),
    readConcern: readConcern ? readConcernDoc(readConcern) : parent.readConcern,
    writeConcern: writeConcern ? writeConcernDoc(writeConcern, parent.writeConcern) : parent.writeConcern,
    readPreference: readPreference ? readPreferenceDoc(readPreference) : parent.readPreference,
    timeoutMS: checkTimeout(options.timeoutMS) ?? parent.timeoutMS,
    pkFactory: options.pkFactory ?? parent.pkFactory,
    forceServerObjectId: options.forceServerObjectId ?? parent.forceServerObjectId,
    retryWrites: options.retryWrites ?? parent.retryWrites,
  };
}

export function checkTimeout(timeoutMS: number | undefined): number | undefined {
  if (timeoutMS == null || (typeof timeoutMS === "number" && timeoutMS >= 0)) return timeoutMS;
  return invalidArgument(`timeoutMS must be a number of milliseconds, or 0 for no limit, not ${String(timeoutMS)}`);
}

function readConcernDoc(concern: ReadConcernLike): Doc {
  return typeof concern === "string" ? doc({ level: concern }) : toDoc(concern, { ignoreUndefined: true });
}

function writeConcernDoc(concern: WriteConcernSettings, parent: Doc | undefined): Doc | undefined {
  const { w, j, journal, fsync, wtimeout, wtimeoutMS } = concern;
  const own = doc({ w, wtimeout: wtimeoutMS ?? wtimeout, j: journal ?? j ?? (fsync ? true : undefined) });
  return own.size ? new Map([...(parent ?? []), ...own]) : parent;
}

function readPreferenceDoc(preference: ReadPreferenceLike): Doc | undefined {
  const { mode, tags, maxStalenessSeconds } = typeof preference === "string" ? { mode: preference } : preference;
  if (!Object.hasOwn(ReadPreferenceMode, mode)) invalidArgument(`Invalid read preference mode ${JSON.stringify(mode)}`);
  if (mode !== "primary") return doc({ mode, tags: tags && toValue(tags, {}), maxStalenessSeconds });
  if (tags?.length || maxStalenessSeconds) {
    invalidArgument("Primary read preference cannot be combined with tags or maxStalenessSeconds");
  }
  return undefined;
}
