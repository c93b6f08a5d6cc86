// The keys that are worth a try, when the user names none.
import { encodeKey, type Key } from "../../base/keys.ts";
import { DateTime, type Doc, isDoc, isNullish, ObjectId, Timestamp, type Value } from "../../base/values.ts";
import { isKeyValue } from "../../cluster/placement/bounds.ts";
import type { SampleQuery } from "./queries.ts";
import type { Sample } from "./sample.ts";

interface Field {
  readonly path: string;
  readonly values: Set<Key>;
  present: number;
  isUsable: boolean;
  isTime: boolean;
}

const PROFILED_DOCUMENTS = 5000;
const MAX_DEPTH = 4;
const MIN_PRESENCE = 0.5;
const MAX_FIELDS = 16;
/** This many of the likeliest fields are also tried hashed, and with a second field. */
const MAX_FAVOURITES = 3;

export function isTime(value: Value | undefined): boolean {
  return value instanceof DateTime || value instanceof ObjectId || value instanceof Timestamp;
}

function profile(fields: Map<string, Field>, document: Doc, parents: readonly string[]): void {
  for (const [name, value] of document) {
    if (name === "" || name.includes(".") || name.startsWith("$") || isNullish(value)) continue;
    const path = [...parents, name].join(".");
    const field = fields.get(path) ?? { path, values: new Set(), present: 0, isUsable: true, isTime: isTime(value) };
    fields.set(path, field);
    field.present++;
    if (isDoc(value) && parents.length < MAX_DEPTH) profile(fields, value, [...parents, name]);
    if (!isKeyValue(value) || (isDoc(value) && path !== "_id")) field.isUsable = false;
    else field.values.add(encodeKey(value));
  }
}

/** Returns the fields that could be a key. The most queried come first, then those with the most values. */
function usableFields({ specimens }: Sample, uses: (field: Field) => number): Field[] {
  const step = Math.ceil(specimens.length / PROFILED_DOCUMENTS);
  const profiled = specimens.filter((_, at) => at % step === 0);
  const fields = new Map<string, Field>();
  for (const { document } of profiled) profile(fields, document, []);
  return [...fields.values()]
    .filter(({ isUsable, present, values }) => isUsable && present >= MIN_PRESENCE * profiled.length && values.size > 1)
    .sort((left, right) => uses(right) - uses(left) || right.values.size - left.values.size)
    .slice(0, MAX_FIELDS);
}

export function proposeKeys(sample: Sample, queries: readonly SampleQuery[]): Doc[] {
  const counts = new Map<string, number>();
  for (const { equalityPaths, rangePaths } of queries) {
    for (const path of new Set([...equalityPaths, ...rangePaths])) counts.set(path, (counts.get(path) ?? 0) + 1);
  }
  const fields = usableFields(sample, ({ path }) => counts.get(path) ?? 0);
  const favourites = fields.filter(({ path }) => path !== "_id").slice(0, MAX_FAVOURITES);
  const keys: [string, Value][][] = [[["_id", "hashed"]], [["_id", 1]]];
  for (const { path } of fields) if (path !== "_id") keys.push([[path, 1]]);
  for (const { path, values, present, isTime } of favourites) {
    keys.push([[path, "hashed"]]);
    if (isTime || values.size === present) continue;
    // A second field lets the documents of one value be split.
    const partner = favourites.find((other) => other.path !== path && counts.has(other.path));
    for (const second of partner ? [partner.path, "_id"] : ["_id"]) keys.push([path, second].map((each) => [each, 1]));
  }
  return keys.map((entries) => new Map(entries));
}
