// Hash aggregation in bounded memory.
import type { Key } from "../../base/keys.ts";
import type { RowSource } from "../rows/rows.ts";
import type { Sliced } from "../slicing.ts";
import {
  budgetOf,
  encodedBudgetOf,
  GATHERING,
  PoolShare,
  requireDiskUse,
  SORTS_AND_GROUPS,
  SPILL_BUFFER_BYTES,
} from "../spill/budget.ts";
import { Sorter } from "../spill/sorter.ts";
import type { PipelineEnvironment } from "./environment.ts";
import { type Grouping, GroupTable } from "./group-table.ts";
import { forEachBatch, type StageSteps } from "./steps.ts";

/** Partial groups are sent on at this size, which also keeps each of them under the limit of a document. */
const PARTIAL_BUDGET_BYTES = 6 * 1024 * 1024;
/** This budget is for keys that hardly repeat. A table this small is collected young, so the heap does not grow. */
const SPARSE_BUDGET_BYTES = 256 * 1024;
const MERGED_BYTES = 32 * 1024;
const SPARSE_GROUPS_PER_ROW = 0.9;

/** Returns the budget for the table that follows this full one. */
function nextBudget({ index, rowCount }: GroupTable, usualBytes: number): number {
  return index.size > SPARSE_GROUPS_PER_ROW * rowCount ? Math.min(usualBytes, SPARSE_BUDGET_BYTES) : usualBytes;
}

/** Emits partial groups and never spills: a full table is sent on, so one `_id` may come several times. */
export function* partialGroups(input: RowSource, grouping: Grouping, environment: PipelineEnvironment): StageSteps {
  const usualBytes = environment.budgetBytes ?? PARTIAL_BUDGET_BYTES;
  let budgetBytes = usualBytes;
  let table = new GroupTable(grouping);
  const gathered = new PoolShare(GATHERING, true);
  try {
    yield* forEachBatch(input, function* (rows) {
      yield* table.add(rows);
      if (table.bytes <= budgetBytes && gathered.keep(table.bytes + table.pinnedBytes)) return;
      yield* table.rows("state");
      budgetBytes = nextBudget(table, usualBytes);
      table = new GroupTable(grouping);
    });
    yield* table.rows("state");
  } finally {
    gathered.release();
  }
}

/** A full table goes to disk as partial groups, which come back sorted by `_id` and are merged one by one. */
export function* wholeGroups(input: RowSource, grouping: Grouping, environment: PipelineEnvironment): StageSteps {
  const usualBytes = grouping.keepsLazy ? encodedBudgetOf(environment) : budgetOf(environment);
  let budgetBytes = usualBytes;
  let table = new GroupTable(grouping);
  let sorter: Sorter | undefined;
  const openSorter = (): Sorter => {
    const { disk } = environment;
    return new Sorter({
      disk,
      allowDiskUse: true,
      budgetBytes: Math.min(usualBytes, SPILL_BUFFER_BYTES),
      givesKeys: true,
    });
  };
  const gathered = new PoolShare(GATHERING, environment.allowDiskUse);
  const kept = new PoolShare(SORTS_AND_GROUPS, environment.allowDiskUse);
  try {
    yield* forEachBatch(input, function* (rows) {
      yield* table.add(rows);
      if (table.bytes <= budgetBytes && gathered.keep(table.bytes + table.pinnedBytes)) return;
      requireDiskUse(environment, "$group");
      sorter ??= openSorter();
      budgetBytes = nextBudget(table, usualBytes);
      yield* spill(table, sorter);
      table = new GroupTable(grouping);
    });
    gathered.release();
    if (!sorter && !kept.keep(table.bytes + table.pinnedBytes)) sorter = openSorter();
    if (sorter) {
      yield* spill(table, sorter);
      table = new GroupTable(grouping);
    }
    yield* sorter ? mergeSpilled(sorter, grouping.merging()) : table.rows("result");
  } finally {
    gathered.release();
    kept.release();
    sorter?.close();
  }
}

function* spill(table: GroupTable, sorter: Sorter): Sliced<void> {
  let group = 0;
  for (const rows of table.rows("state")) {
    yield;
    if (!rows) continue;
    yield* sorter.add(rows, table.index.keysFrom(group, rows.count));
    group += rows.count;
  }
}

/** Merges a small table at a time. A table ends only between two keys, and so holds whole groups. */
function* mergeSpilled(sorter: Sorter, merging: Grouping): StageSteps {
  yield* sorter.finish();
  let table = new GroupTable(merging);
  let lastKey: Key = "";
  while (!sorter.isDone) {
    const rows = sorter.next(Infinity, MERGED_BYTES);
    const [sameGroup, others] = rows.cut(rows.sortKeys.lastIndexOf(lastKey) + 1);
    lastKey = rows.sortKeys[rows.count - 1];
    yield* table.add(sameGroup);
    if (others.count > 0) {
      yield* table.rows("result");
      table = new GroupTable(merging);
      yield* table.add(others);
    }
    yield;
  }
  yield* table.rows("result");
}
