// A member's server parameters.
import { fail } from "../base/errors.ts";
import { formatValue } from "../base/format.ts";
import { type Doc, isNumeric, isTruthy, toNumber, type Value } from "../base/values.ts";

type Parameter =
  { readonly initial: boolean } | { readonly initial: number; readonly min: number; readonly max?: number };

const MAX_INT32 = 2 ** 31 - 1;

const PARAMETERS = {
  autoMergerIntervalSecs: { initial: 3600, min: 0 },
  journalCommitInterval: { initial: 100, min: 1, max: 500 },
  maxCatchUpPercentageBeforeBlockingWrites: { initial: 10, min: 0, max: 100 },
  migrateCloneInsertionBatchDelayMS: { initial: 0, min: 0 },
  /** Zero leaves it to the migration. */
  migrateCloneInsertionBatchSize: { initial: 0, min: 0 },
  migrationLockAcquisitionMaxWaitMS: { initial: 500, min: 0 },
  minSnapshotHistoryWindowInSeconds: { initial: 300, min: 0 },
  notablescan: { initial: false },
  /** The size that an oplog starts with. */
  oplogSizeMB: { initial: 128, min: 1 },
  orphanCleanupDelaySecs: { initial: 3600, min: 0 },
  rangeDeleterBatchDelayMS: { initial: 0, min: 0 },
  /** An upper limit, as a batch is also kept short. Zero sets none. */
  rangeDeleterBatchSize: { initial: MAX_INT32, min: 0 },
  receiveChunkWaitForRangeDeleterTimeoutMS: { initial: 10_000, min: 0 },
  /** Seconds from a write to a checkpoint. */
  syncdelay: { initial: 60, min: 1, max: 3600 },
  terminateSecondaryReadsOnOrphanCleanup: { initial: true },
  ttlMonitorEnabled: { initial: true },
  ttlMonitorSleepSecs: { initial: 60, min: 1 },
} satisfies Record<string, Parameter>;

type Name = keyof typeof PARAMETERS;
export type ParameterValues = { [N in Name]: (typeof PARAMETERS)[N]["initial"] extends boolean ? boolean : number };

export class Parameters {
  readonly values = Object.fromEntries(
    Object.entries(PARAMETERS).map(([name, { initial }]) => [name, initial]),
  ) as ParameterValues;

  constructor(given: Doc = new Map()) {
    for (const [name, value] of given) this.set(name, value);
  }

  all(): Doc {
    return new Map(Object.entries(this.values));
  }

  /** Returns the former value. */
  set(name: string, value: Value): Value {
    if (!Object.hasOwn(PARAMETERS, name)) fail("InvalidOptions", `attempted to set unrecognized parameter [${name}]`);
    const values: Record<string, number | boolean> = this.values;
    const former = values[name];
    values[name] = parse(name, PARAMETERS[name as Name], value);
    return former;
  }
}

function parse(name: string, parameter: Parameter, value: Value): number | boolean {
  if (!("min" in parameter)) {
    if (typeof value === "boolean" || isNumeric(value)) return isTruthy(value);
    return fail("BadValue", `The parameter ${name} must be true or false, not ${formatValue(value)}`);
  }
  const { min, max = MAX_INT32 } = parameter;
  const number = isNumeric(value) ? Math.trunc(toNumber(value)) : Number.NaN;
  if (number >= min && number <= max) return number;
  return fail("BadValue", `The parameter ${name} must be a number from ${min} to ${max}, not ${formatValue(value)}`);
}
