// Finds the documents of another collection by their keys, for a batch of keys at a time.
//
// They are read into a hash table in one of three ways: by a probe of an index, by a filter that lists the keys, or all
// at once. The first two may bring more than was asked for, so the table alone says which keys are equal.
// Where a limit leaves only the top of each key's documents, the table may hold little more than those.
import { compareValues, valuesEqual } from "../../../base/compare.ts";
import type { Doc, RawValue, Value } from "../../../base/values.ts";
import { sortSliced } from "../../merge-sort.ts";
import type { EncodedRows, RowSource } from "../../rows/rows.ts";
import { type Sliced, shouldPause } from "../../slicing.ts";
import { budgetOf } from "../../spill/budget.ts";
import type { CollectionSummary, PipelineEnvironment } from "../environment.ts";
import { fullNamespace } from "../options.ts";
import type { Pipeline, Probe } from "../stage.ts";
import { parseMatch } from "../stages/filtering.ts";
import { limitStages } from "../stages/sort.ts";
import { forEachEncoded, type StageSteps, waitFor } from "../steps.ts";
import { type Foreign, openForeign } from "./foreign.ts";
import type { JoinFields, JoinKey } from "./keys.ts";
import { isProbeable } from "./probe.ts";
import { JoinTable } from "./table.ts";

export interface JoinPlan extends Foreign {
  /** The join chooses among the documents that these stages emit. */
  readonly shared: Pipeline;
  readonly fields: JoinFields;
  readonly probe: Probe | undefined;
  /** The stage that sorts as the probe's `top` says, if that has an order. */
  readonly topSort?: Pipeline;
  /** Runs of the stage that have the same identity read the same documents. There is none if a variable changes them. */
  readonly identity: object | undefined;
}

/** Returns true if a read is not worth finishing. It is asked only once the read's keys have proved common. */
export type StopTest = () => StageSteps<boolean>;

/** One read asks for at most this many keys, since describing them to a shard cannot pause. */
const MAX_QUERIED_KEYS = 30_000;
// Costs are in units of one document of a scan. The documents that are found are left out, as either way reads them.
const REQUEST_COST = 40;
const KEY_COST = 3;
/** A join that has cost less than this does not ask how large the collection is. */
const NEGLIGIBLE_COST = 1000;

/** A key with this many rows is common: it costs less to ask again for some of them than to read them all. */
export const COMMON_KEY_ROWS = 1000;
/** The rows of several keys come mixed, so a read of their tops asks for this many more for each key but one. */
const SPARE_TOP_ROWS = 16;
/** Each further read of tops is this many times as long as the last. */
const TOP_GROWTH = 4;

/** Until some key has come twice, the rows of earlier batches are kept only up to this size. */
const KEPT_UNREPEATED_BYTES = 1024 * 1024;

/** The stages that find the documents with a null key. The router keeps a plan for as long as it sees the same list. */
const nullPipelines = new WeakMap<Probe, Pipeline>();

/** No read reaches a limit that is too large to be exact. */
function safeLimit(amount: number): Pipeline {
  return limitStages(Number.isSafeInteger(amount) ? amount : undefined);
}

export class Join {
  private table: JoinTable;
  private holdsAll = false;
  private keysRepeat = false;
  /** The cost of all reads so far. */
  private cost = 0;
  /** This is dropped if the collection has no index for it. */
  private probe: Probe | undefined;
  private isIndexed = false;
  private summary: CollectionSummary | undefined;
  private readonly ns: string | undefined;
  private givesUp: StopTest | undefined;
  /** The present batch needs only this many rows of each key. */
  private topRows: number | undefined;
  private isOverLimit = false;
  private hasGivenUp = false;

  constructor(
    private readonly plan: JoinPlan,
    private readonly environment: PipelineEnvironment,
  ) {
    this.table = new JoinTable(plan.fields, plan.context.collator, environment);
    this.probe = plan.probe;
    this.ns = plan.collection && fullNamespace(plan.collection, environment.db);
  }

  /** Makes `positionsOf` right for these keys, until the next call. With `areUnited`, `positionsOfAny` is right too. */
  *load(keys: readonly JoinKey[], areUnited: boolean): StageSteps {
    if (this.holdsAll) return;
    if (this.plan.fields.paths.length === 0) return yield* this.readAll();
    // Tops take several reads, and so would lose the order between the rows of different keys.
    this.topRows = areUnited ? undefined : this.plan.probe?.top?.limit;
    // A row that two reads have brought would count twice in a union, so then all keys are read together.
    const needsOneRead = areUnited && this.table.hasMultikeyRows;
    const keptBytes = this.keysRepeat ? budgetOf(this.environment) : KEPT_UNREPEATED_BYTES;
    if (needsOneRead || this.table.bytes > keptBytes) this.clear();
    for (let at = 0; at < keys.length; ) {
      const missing: JoinKey[] = [];
      for (; at < keys.length && missing.length < MAX_QUERIED_KEYS; at++) {
        if (this.table.addKey(keys[at])) missing.push(keys[at]);
        else this.keysRepeat = true;
        if (shouldPause()) yield;
      }
      if (missing.length === 0) break;
      const areTooMany = at < keys.length && (needsOneRead || !this.probe);
      if (areTooMany || (this.cost > 0 && (yield* this.prefersAll(missing.length)))) return yield* this.readAll();
      yield* this.readKeys(missing, needsOneRead);
    }
    if (areUnited && this.table.hasMultikeyRows && this.table.readCount > 1) yield* this.load(keys, areUnited);
  }

  /**
   * Works like `load`, but may give up on common keys. It then returns false, and no key has any positions. It does so
   * only once, because a join that has more batches would read the same rows in vain for each.
   */
  *tryLoad(givesUp: StopTest, keys: readonly JoinKey[], areUnited: boolean): StageSteps<boolean> {
    this.givesUp = this.hasGivenUp ? undefined : givesUp;
    yield* this.load(keys, areUnited);
    if (!this.isOverLimit) return true;
    this.clear();
    this.holdsAll = this.isOverLimit = false;
    this.hasGivenUp = true;
    return false;
  }

  positionsOf(key: JoinKey): number[] {
    return this.table.positionsOf(key);
  }

  /** Returns, once each, the rows that have any of the keys: in the order of the index, or else of the collection. */
  *positionsOfAny(keys: readonly JoinKey[]): Sliced<number[]> {
    const { collator } = this.plan.context;
    const ordered = this.isIndexed
      ? yield* sortSliced([...keys], (left, right) => compareValues(left, right, collator))
      : keys;
    const positions = new Set<number>();
    for (const key of ordered) {
      for (const position of this.table.positionsOf(key)) positions.add(position);
      if (shouldPause()) yield;
    }
    return this.isIndexed ? [...positions] : yield* sortSliced([...positions], (left, right) => left - right);
  }

  get(position: number): RawValue {
    return this.table.rows.get(position);
  }

  read(positions: readonly number[]): RowSource {
    return this.table.rows.read(positions);
  }

  close(): void {
    this.table.rows.close();
  }

  private clear(): void {
    this.close();
    this.table = new JoinTable(this.plan.fields, this.plan.context.collator, this.environment);
  }

  private *readAll(): StageSteps {
    this.clear();
    this.holdsAll = true;
    yield* this.fill(yield* this.open(this.plan.shared));
  }

  private *readKeys(keys: readonly JoinKey[], needsOneRead: boolean): StageSteps {
    const { probe } = this;
    const probeable = probe ? keys.filter((key) => isProbeable(probe, key)) : [];
    const isWhole = probeable.length === keys.length;
    const isProbed = probeable.length > 0 && (isWhole || !needsOneRead) && (yield* this.readByProbe(probeable));
    if (isProbed && isWhole) return;
    const others = probe && isProbed ? keys.filter((key) => !isProbeable(probe, key)) : keys;
    const { topRows } = this;
    // A limit alone costs a query nothing, but a sort is worth its cost only for common keys.
    if (topRows !== undefined && !this.plan.topSort) return yield* this.readTops(others, topRows);
    const list = this.pipelineFor(others);
    const pipeline = topRows === undefined ? list : [...list, ...safeLimit(this.mostRowsFor(others) + 1)];
    yield* this.readMatches(yield* this.open(pipeline), others);
  }

  /** Reads all that the source has for the keys, unless they prove so common that there is a better way. */
  private *readMatches(source: RowSource, keys: readonly JoinKey[]): StageSteps {
    const { topRows, givesUp } = this;
    const mostRows = this.mostRowsFor(keys);
    if (topRows === undefined) {
      if (!(yield* this.fill(source, keys, givesUp && mostRows, givesUp))) this.isOverLimit = true;
    } else if (!(yield* this.fill(source, keys, mostRows))) {
      // With an index, a query for each key costs little, and no key's documents crowd out those of another.
      for (const some of this.isIndexed ? keys.map((key) => [key]) : [keys]) yield* this.readTops(some, topRows);
    }
  }

  /** Returns how many rows show that the keys are common. */
  private mostRowsFor(keys: readonly JoinKey[]): number {
    return keys.length * (COMMON_KEY_ROWS + (this.topRows ?? 0));
  }

  /**
   * Reads the first documents that have any of the keys, and then again for the keys that are still short of their top.
   * The reads grow, so that there are few, and together they are never much longer than one read of all the matches.
   */
  private *readTops(keys: readonly JoinKey[], topRows: number): StageSteps {
    const { table, plan } = this;
    const firstWanted = keys.length * topRows + (keys.length - 1) * SPARE_TOP_ROWS;
    for (let short = keys, wanted = firstWanted; short.length > 0; wanted *= TOP_GROWTH) {
      const before = table.rows.count;
      const pipeline = [...this.pipelineFor(short), ...(plan.topSort ?? []), ...safeLimit(wanted)];
      yield* this.fill(yield* this.open(pipeline), short);
      if (table.rows.count - before < wanted) return;
      short = yield* this.keysWithFewerRows(short, topRows);
    }
  }

  private *keysWithFewerRows(keys: readonly JoinKey[], count: number): Sliced<JoinKey[]> {
    const found: JoinKey[] = [];
    for (const key of keys) {
      if (this.table.positionsOf(key).length < count) found.push(key);
      if (shouldPause()) yield;
    }
    return found;
  }

  private open(pipeline: Pipeline): StageSteps<RowSource> {
    return waitFor(openForeign(this.plan, pipeline, this.environment));
  }

  /** Returns false if no index serves the probe. */
  private *readByProbe(keys: Value[]): StageSteps<boolean> {
    const { probe, ns } = this;
    if (!probe || !ns) return false;
    const source = yield* waitFor(this.environment.probe(ns, probe, probe.keyPaths.length > 1 ? keys.flat() : keys));
    this.isIndexed ||= source !== undefined;
    if (source) yield* this.readMatches(source, keys);
    else this.probe = undefined;
    return source !== undefined;
  }

  private pipelineFor(keys: readonly JoinKey[]): Pipeline {
    const { shared, fields, probe } = this.plan;
    const make = (): Pipeline => [...shared, parseMatch(fields.filterFor(keys))];
    if (!probe || keys.length > 1 || keys[0] !== null) return make();
    const pipeline = nullPipelines.get(probe) ?? make();
    nullPipelines.set(probe, pipeline);
    return pipeline;
  }

  /** Returns false if it has stopped short, which it does beyond `mostRows` unless `stops` says otherwise. */
  private *fill(
    source: RowSource,
    keys?: readonly JoinKey[],
    mostRows = Infinity,
    stops?: StopTest,
  ): StageSteps<boolean> {
    const { table } = this;
    const end = table.rows.count + mostRows;
    let isStopped = this.isOverLimit;
    function* add(rows: EncodedRows): StageSteps {
      isStopped ||= table.rows.count + rows.count > end && (!stops || (yield* stops()));
      if (!isStopped) yield* table.addRows(rows);
    }
    table.startRead(keys);
    yield* forEachEncoded(source, add, () => isStopped);
    this.cost += REQUEST_COST + KEY_COST * (keys?.length ?? 0);
    return !isStopped;
  }

  /** Returns true if no index helps, or once the reads by key have cost as much as reading everything would. */
  private *prefersAll(keyCount: number): StageSteps<boolean> {
    const cost = this.cost + KEY_COST * keyCount;
    if (this.isIndexed && cost < NEGLIGIBLE_COST) return false;
    if (!this.ns || !this.plan.shared.every(({ kind }) => kind === "match")) return true;
    this.summary ??= yield* waitFor(this.environment.summarize(this.ns));
    const { count, indexes, storedPath } = this.summary;
    const keyPaths = this.plan.fields.paths.map(storedPath);
    const serving = indexes.filter((index) => this.isServedBy(index, keyPaths));
    this.isIndexed ||= serving.length > 0;
    if (!this.isIndexed) return true;
    const { rows } = this.table;
    const fits = (rows.bytes / rows.count) * count < rows.budgetBytes;
    // A compound index gives a key's documents in an order of its own, which should not change midway.
    return fits && cost >= count && serving.some((index) => (index.get("key") as Doc).size === 1);
  }

  private isServedBy(index: Doc, keyPaths: readonly (string | undefined)[]): boolean {
    const [[path, kind]] = index.get("key") as Doc;
    const isPlain = !index.has("partialFilterExpression") && !index.get("hidden");
    const collatesAlike = valuesEqual(index.get("collation"), this.plan.context.collator?.spec);
    return keyPaths.includes(path) && isPlain && collatesAlike && (typeof kind !== "string" || kind === "hashed");
  }
}

/**
 * Runs `use` with a join, and closes it afterwards. A stage within a sub-pipeline runs many times, so its join is kept
 * by the environment, under its identity.
 */
export function* withJoin(
  plan: JoinPlan,
  environment: PipelineEnvironment,
  use: (join: Join) => StageSteps,
): StageSteps {
  const { joins } = environment;
  const isKept = joins !== undefined && plan.identity !== undefined;
  const join = (isKept && (joins.get(plan.identity) as Join | undefined)) || new Join(plan, environment);
  if (isKept) joins.set(plan.identity, join);
  try {
    yield* use(join);
  } finally {
    if (!isKept) join.close();
  }
}
