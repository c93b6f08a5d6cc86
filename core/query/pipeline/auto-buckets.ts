// Runs `$bucketAuto`. Each row becomes an entry of its key and its accumulators' inputs. The entries are sorted by key, and
// cut into stretches of about the same length. Where the key is a path and order does not matter, a row serves as its entry.
import { compareValues, valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { encodeName } from "../../base/raw.ts";
import { doc, isNumeric, type Numeric, toNumber, type Value } from "../../base/values.ts";
import { type AccumulatedField, compileAccumulatedField, ORDERLESS } from "../accumulator/operators.ts";
import type { QueryContext } from "../context.ts";
import type { Result } from "../expression/operands.ts";
import { inputOf, mapInput, type RowInput, RowInputs } from "../expression/row-inputs.ts";
import { constantOf, type Expression, pathOf } from "../expression/tree.ts";
import { type Rounder, rounderOf } from "../numbers/preferred.ts";
import { NO_ROWS, type Rows, RowsBuilder, SLICE_BYTES } from "../rows/rows.ts";
import { ascendingBy, SortKeys } from "../rows/sort-keys.ts";
import type { Sliced } from "../slicing.ts";
import type { MemorySettings } from "../spill/budget.ts";
import { Sorter } from "../spill/sorter.ts";
import type { Runner } from "./definition.ts";
import { Grouping, GroupTable } from "./group-table.ts";
import { addByKeys, sortedRows, withSorted } from "./sorting.ts";
import { BATCH_DOCUMENTS, ExpandingRowSource, type Expansion, PacedSource } from "./source.ts";
import type { StageOf } from "./stage.ts";
import type { StageSteps } from "./steps.ts";

/** An entry has its key and then the inputs' operands, under their numbers, and its place in the input if that matters. */
const [KEY, PLACE] = ["0", "p"];

interface AutoBuckets {
  readonly count: number;
  readonly round: Rounder | undefined;
  readonly context: QueryContext;
  readonly keys: RowInputs;
  /** Accumulates all the entries that it is given as one group. */
  readonly grouping: Grouping;
  /** Set if an accumulator must see a bucket's entries in the order of the input. */
  readonly byPlace: SortKeys | undefined;
}

type Sink = (rows: Rows) => Sliced<void>;

/** The sorted entries that are in no bucket yet. */
class Entries {
  /** The key of the next entry, or undefined if there is none. */
  key: Value | undefined;
  /** The key of the entry before it. */
  lastKey: Value = null;
  /** What is left of a batch, whose keys start at `keys[at]`. */
  private rows: Rows = NO_ROWS;
  private keys: Value[] = [];
  private at = 0;

  constructor(
    private readonly sorter: Sorter,
    private readonly readKeys: RowInputs,
  ) {}

  /** Moves to the next batch, if this one is used up. */
  *refill(): Sliced<void> {
    if (this.rows.count === 0) yield* this.load(this.sorter.next(BATCH_DOCUMENTS, SLICE_BYTES));
    this.key = this.keys[this.at];
  }

  /** Takes that many entries, or all that are left. It reads keys only in the batch where they end. */
  *take(count: number, into: Sink): Sliced<void> {
    let { rows } = this;
    let left = count;
    for (; left > rows.count && !this.sorter.isDone; yield) {
      left -= rows.count;
      yield* into(rows);
      rows = this.sorter.next(BATCH_DOCUMENTS, SLICE_BYTES);
    }
    if (rows !== this.rows) yield* this.load(rows);
    yield* this.takeWhile(() => left-- > 0, into);
  }

  *takeWhile(test: (key: Value) => boolean, into: Sink): Sliced<void> {
    for (let isWanted = true; isWanted && this.rows.count > 0; yield) {
      const { keys, at: start } = this;
      for (; this.at < keys.length && test(keys[this.at]); this.at++) this.lastKey = keys[this.at];
      if (this.at === start) return;
      isWanted = this.at === keys.length;
      const [taken, rest] = this.rows.cut(this.at - start);
      this.rows = rest;
      yield* into(taken);
      yield* this.refill();
    }
  }

  private *load(rows: Rows): Sliced<void> {
    const keys: Value[] = [];
    yield* this.readKeys.forEach(rows, (values) => void keys.push(values[0] ?? null));
    [this.rows, this.keys, this.at, this.key] = [rows, keys, 0, keys[0]];
  }
}

/** Takes one bucket's entries. Returns its upper bound. */
function* takeBucket(entries: Entries, size: number, { round, context }: AutoBuckets, into: Sink): Sliced<Value> {
  yield* entries.take(size, into);
  const bound = round?.(entries.lastKey as Numeric, 1);
  const belongs = (key: Value): boolean =>
    valuesEqual(key, entries.lastKey, context.collator) || (bound !== undefined && compareValues(key, bound) < 0);
  yield* entries.takeWhile(belongs, into);
  const { key, lastKey } = entries;
  if (!round || bound === undefined) return key === undefined ? lastKey : key;
  return toNumber(bound) === 0 && key !== undefined ? round(key as Numeric, -1) : bound;
}

/** Like `takeBucket`, but the table gets the entries in the order of the input. */
function* takeBucketInOrder(
  entries: Entries,
  size: number,
  buckets: AutoBuckets,
  table: GroupTable,
  members: Sorter,
): Sliced<Value> {
  try {
    const max = yield* takeBucket(entries, size, buckets, (rows) =>
      addByKeys(members, buckets.byPlace as SortKeys, rows),
    );
    yield* members.finish();
    for (const rows of sortedRows(members)) {
      yield* table.add(rows);
      yield;
    }
    return max;
  } finally {
    members.close();
  }
}

function* fillBuckets(sorter: Sorter, buckets: AutoBuckets, settings: MemorySettings): StageSteps {
  const { count, round, grouping, byPlace } = buckets;
  const entries = new Entries(sorter, buckets.keys);
  yield* entries.refill();
  let min = round && entries.key !== undefined ? round(entries.key as Numeric, -1) : entries.key;
  for (let made = 1; entries.key !== undefined; made++) {
    const size = made === count ? Infinity : Math.max(1, Math.round(sorter.count / count));
    const table = new GroupTable(grouping);
    const max = byPlace
      ? yield* takeBucketInOrder(entries, size, buckets, table, new Sorter(settings))
      : yield* takeBucket(entries, size, buckets, (rows) => table.add(rows));
    yield* table.rows("result", doc({ min, max }));
    min = max;
  }
}

/** Returns what turns rows into entries. The inputs are the key, and then the operands. */
function entryMaker(inputs: RowInputs, inputCount: number, keepsPlace: boolean): (rows: Rows) => Expansion<Rows> {
  const names = Array.from({ length: inputCount }, (_, i) => encodeName(String(i)));
  const placeName = encodeName(PLACE);
  let place = 0;
  return function* (rows) {
    let builder = new RowsBuilder();
    const steps = inputs.forEach(rows, (values) => {
      const { writer } = builder;
      const start = writer.open();
      for (let i = 0; i < values.length; i++) if (values[i] !== undefined) writer.entry(names[i], values[i] as Value);
      if (keepsPlace) writer.entry(placeName, place++);
      writer.close(start);
      builder.endRow(undefined, undefined);
      return writer.length >= SLICE_BYTES;
    });
    for (; !steps.next().done; builder = new RowsBuilder()) yield builder.finish();
    return builder.finish();
  };
}

/** Returns the field with its operands read from an entry. Those that an entry must hold are added to `stored`. */
function overEntries(field: AccumulatedField, stored: RowInput[]): AccumulatedField {
  const operands = field.input.operands.map((operand) =>
    operand.kind === "constant" ? operand : pathOf(String(stored.push(inputOf(operand, true)) - 1)),
  );
  return { ...field, input: { ...field.input, operands } };
}

function checkRoundable(key: Result): Value {
  if (isNumeric(key) && toNumber(key) >= 0) return key;
  return fail(
    40258,
    `$bucketAuto's 'granularity' needs numbers that are not negative, not ${formatValue(key ?? null)}`,
  );
}

export function compileBucketAuto(stage: StageOf<"bucketAuto">, context: QueryContext): Runner {
  const round = stage.granularity === undefined ? undefined : rounderOf(stage.granularity);
  const keepsPlace = stage.fields.some(({ call }) => !ORDERLESS.has(call.operator));
  const needsEntries = keepsPlace || round !== undefined || stage.key.kind !== "path";
  const given = stage.fields.map((field) => compileAccumulatedField(field, context));
  const stored = [round ? mapInput(inputOf(stage.key), checkRoundable) : inputOf(stage.key, true)];
  const fields = needsEntries ? given.map((field) => overEntries(field, stored)) : given;
  const key = needsEntries ? pathOf(KEY) : stage.key;
  const inputs = new RowInputs(stored, context);
  const sortingBy = (value: Expression): SortKeys => new SortKeys([ascendingBy(inputOf(value, true))], context);
  const byKey = sortingBy(key);
  const buckets: AutoBuckets = {
    count: stage.count,
    round,
    context,
    keys: new RowInputs([inputOf(key)], context),
    grouping: new Grouping(constantOf(null), fields, context),
    byPlace: keepsPlace ? sortingBy(pathOf(PLACE)) : undefined,
  };
  return (input, environment) => {
    const entries = needsEntries
      ? new PacedSource(new ExpandingRowSource(input, entryMaker(inputs, stored.length, keepsPlace)), environment)
      : input;
    return withSorted(entries, byKey, environment, (sorter) => fillBuckets(sorter, buckets, environment));
  };
}
