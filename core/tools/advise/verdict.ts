// From what was measured to a score, and the reasons for it. Each aspect keeps a part of the score, from 0 to 1.
import { byteSize, counted, percent, whole } from "../../base/display/figures.ts";
import { valueAt } from "../../base/field-values.ts";
import type { ShardKey } from "../../shard/shard-key.ts";
import { isTime } from "./candidates.ts";
import type { Conditions } from "./trial.ts";
import type { KeyAdvice, Measures, Reason, ShardShare } from "./types.ts";

interface Finding extends Reason {
  readonly keeps: number;
}

type Aspect = (measures: Measures, conditions: Conditions, key: ShardKey) => Finding | undefined;

const LEVELS: readonly Reason["level"][] = ["bad", "warning", "good"];
/** The threshold of MongoDB's own `analyzeShardKey`. */
const MONOTONIC_TREND = 0.7;
/** With fewer values for each shard, the balancer has too little to move. */
const MIN_VALUES_PER_SHARD = 10;
const LARGE_VALUE_SHARE = 0.01;
/** Chance alone gives a shard this much more than its share, which must not decide between two keys. */
const CHANCE_LOAD = 1.1;

function finding(level: Reason["level"], keeps: number, title: string, text: string): Finding {
  return { level, keeps, title, text };
}

export function busiest({ distribution }: Measures, measure: "share" | "newestWritesShare"): ShardShare {
  return distribution.reduce((most, each) => (each[measure] > most[measure] ? each : most));
}

/** Returns how far a share exceeds a fair one: 0 if it is fair, and 1 if it is everything. */
function excess(share: number, shards: number): number {
  return Math.max((share * shards - 1) / (shards - 1), 0);
}

const presence: Aspect = ({ missingShare }) => {
  if (missingShare < 0.01) return undefined;
  const text = `${percent(missingShare)} of the documents lack a field of the key, and are placed as null.`;
  return finding(missingShare > 0.25 ? "bad" : "warning", 1 - missingShare / 2, "missing values", text);
};

const granularity: Aspect = ({ distinctValues, commonValues, firstJumboAtBytes }, { shards, sample }) => {
  const [top] = commonValues;
  const values = counted(distinctValues, "distinct value");
  if (!top) return finding("good", 1, "fine-grained", `No value repeats among ${whole(distinctValues)}.`);
  const growth = `It cannot be split, and is jumbo once the collection passes ${byteSize(firstJumboAtBytes ?? 0)}.`;
  const text = `${values}. The largest, ${top.value}, is ${percent(top.share)} of the data.`;
  const isFew = distinctValues < Math.min(MIN_VALUES_PER_SHARD * shards, sample.specimens.length / 2);
  if (isFew || top.share > 1 / shards) return finding("bad", 0.4, "too coarse", `${text} ${growth}`);
  if (top.share < LARGE_VALUE_SHARE) return finding("good", 1 - 10 * top.share, "fine-grained", text);
  return finding("warning", Math.max(0.9 - top.share, 0.6), "large values", `${text} ${growth}`);
};

const jumbo: Aspect = ({ jumboChunks }, { chunkSizeBytes }) => {
  if (jumboChunks === 0) return undefined;
  const values = counted(jumboChunks, "value is", "values are");
  const text = `${values} over twice the chunk size of ${byteSize(chunkSizeBytes)}`;
  return finding("bad", 0.5, "jumbo chunks", `${text}, so the balancer can neither split nor move them.`);
};

const balance: Aspect = (measures, { shards }) => {
  const { shard, share } = busiest(measures, "share");
  const text = `The fullest shard, ${shard}, holds ${percent(share)} of the data; ${percent(1 / shards)} is even.`;
  const load = Math.max(share * shards, 1);
  if (load <= 1.2) return finding("good", Math.min(CHANCE_LOAD / load, 1), "even data", text);
  return finding(load > 1.5 ? "bad" : "warning", 1 / load, "uneven data", text);
};

const writes: Aspect = (measures, { shards, sample }, { fields: [first] }) => {
  const { shard, newestWritesShare } = busiest(measures, "newestWritesShare");
  const heat = excess(newestWritesShare, shards);
  const text = `${percent(newestWritesShare)} of the newest writes land on ${shard}.`;
  if (!first.hashed && Math.abs(measures.trend) >= MONOTONIC_TREND) {
    const cause = `The key ${measures.trend > 0 ? "rises" : "falls"} as documents are written`;
    return finding("bad", 0.35, "write hotspot", `${cause}, so new ones go to the chunk at its end. ${text}`);
  }
  if (heat > 0.6) return finding("bad", 1 - 0.6 * heat, "write hotspot", text);
  if (!first.hashed && sample.specimens.some(({ document }) => isTime(valueAt(document, first.path)))) {
    const risk = "The key starts with a time. The data is not in its order, but if new documents carry the present";
    return finding("warning", 0.6, "likely write hotspot", `${risk}, they will all go to one shard.`);
  }
  if (heat > 0.25) return finding("warning", 1 - 0.6 * heat, "uneven writes", text);
  return finding(
    "good",
    newestWritesShare * shards <= CHANCE_LOAD ? 1 : 1 - 0.6 * heat,
    "spread writes",
    `No shard takes over ${percent(newestWritesShare)} of the newest writes.`,
  );
};

const reads: Aspect = ({ targeting }, { shards }) => {
  if (!targeting) return undefined;
  const { oneShard, allShards, averageShards } = targeting;
  const keeps = 1 - 0.7 * excess(averageShards / shards, shards);
  const text = `${percent(oneShard)} of the queries go to one shard, and ${percent(allShards)} to all.`;
  if (allShards <= 0.25) return finding("good", keeps, "targeted queries", text);
  return finding(allShards > 0.6 ? "bad" : "warning", keeps, "scattered queries", text);
};

/** This aspect only explains. The cost of such queries is counted under `reads`. */
const ranges: Aspect = ({ targeting }, _conditions, { fields }) => {
  const field = fields.find(({ hashed }) => hashed);
  const share = targeting?.hashedRanges ?? 0;
  if (!field || (share === 0 && field !== fields[0])) return undefined;
  const cause = `Hashing scatters neighbouring values, so a query for a range of ${field.path} goes to every shard.`;
  const extent = share > 0 ? `${percent(share)} of the queries are such.` : "None of the queries is such.";
  return finding(
    share > 0.25 ? "bad" : "warning",
    1,
    "bad for range queries",
    targeting ? `${cause} ${extent}` : cause,
  );
};

function obstacle({ unshardable, missingShare }: Measures): Finding | undefined {
  if (unshardable > 0) {
    const text = `${counted(unshardable, "document has", "documents have")} an array in the key.`;
    return finding("bad", 0, "unusable", text);
  }
  return missingShare === 1 ? finding("bad", 0, "unusable", "No document has all the fields of the key.") : undefined;
}

const ASPECTS = [granularity, jumbo, writes, ranges, reads, balance, presence];

export function judge(measures: Measures, conditions: Conditions, key: ShardKey): KeyAdvice {
  const fatal = obstacle(measures);
  const findings = fatal ? [fatal] : ASPECTS.flatMap((aspect) => aspect(measures, conditions, key) ?? []);
  const score = findings.reduce((left, { keeps }) => left * keeps, 100);
  const reasons = findings
    .map(({ level, title, text }) => ({ level, title, text }))
    .sort((left, right) => LEVELS.indexOf(left.level) - LEVELS.indexOf(right.level));
  return { ...measures, score: Math.ceil(Math.round(score * 10) / 10), reasons };
}

/** Returns the faults of a key in a few words. */
export function faultsOf({ reasons }: KeyAdvice): Reason[] {
  return reasons.filter(({ level }) => level !== "good");
}
