// A partition as window functions see it: the inputs that they read from each of its rows.
import { DateTime, type Doc } from "../../../base/values.ts";
import type { QueryContext } from "../../context.ts";
import { dependenciesOf, noDependencies, topLevelFields } from "../../expression/analysis.ts";
import type { Result } from "../../expression/operands.ts";
import { compileInput, type RowInput } from "../../expression/row-inputs.ts";
import { tabulate } from "../../slicing.ts";
import type { Sort } from "../../sort.ts";
import { heapSize } from "../../spill/budget.ts";
import type { RowQueue } from "../../spill/row-queue.ts";

/** Within an evaluation, returns an input of one of a partition's rows. */
export type Reader<T = Result> = (partition: Partition, position: number) => T;

export interface WindowContext extends QueryContext {
  readonly sort: Sort | undefined;
  readonly readers: Readers;
}

/** Stands for an input that took too much memory to keep, and is worked out again from its row. */
const NOT_HELD = Symbol("not held");

export class Partition {
  count = 0;
  /** Whether every input is in memory, so that no reader can suspend its evaluation. */
  holdsAll = true;
  /** The inputs of each row in turn. */
  private readonly inputs: (Result | typeof NOT_HELD)[] = [];
  private width = 0;

  constructor(
    private readonly queue: RowQueue,
    /** The position of its first row in the queue. */
    readonly first: number,
    private roomBytes: number,
  ) {}

  /** Adds a row, whose inputs are the leading `width` values. Numbers and dates are always kept. */
  add(values: readonly Result[], width: number): void {
    for (let slot = 0; slot < width; slot++) {
      const value = values[slot];
      const isHeld = typeof value === "number" || value instanceof DateTime || this.takesRoom(value);
      this.inputs.push(isHeld ? value : NOT_HELD);
    }
    this.width = width;
    this.count++;
  }

  inputAt(position: number, slot: number): Result | typeof NOT_HELD {
    return this.inputs[position * this.width + slot];
  }

  documentAt(position: number, fields: ReadonlySet<string> | undefined): Doc {
    return this.queue.documentAt(this.first + position, fields);
  }

  /** Within an evaluation, reads every row. */
  map<T>(read: Reader<T>): T[] {
    return tabulate(this.count, (position) => read(this, position));
  }

  private takesRoom(value: Result): boolean {
    if (value === null || value === undefined) return true;
    this.roomBytes -= heapSize(value);
    this.holdsAll = this.roomBytes >= 0;
    return this.holdsAll;
  }
}

/** Gathers what a stage's functions read, so that one walk over each row finds all of it. */
export class Readers {
  readonly inputs: RowInput[] = [];
  private readonly byPath = new Map<string, Reader>();

  constructor(private readonly context: QueryContext) {}

  /** Returns the reader of an input that is worked out for every row as it comes. */
  ahead(input: RowInput): Reader {
    const [operand] = input.operands;
    const path = !input.combine && operand.kind === "path" ? operand.path : undefined;
    const reader = (path !== undefined && this.byPath.get(path)) || this.addSlot(input);
    if (path !== undefined) this.byPath.set(path, reader);
    return reader;
  }

  /** Returns the reader of an input that is worked out only for the rows that are asked about, and fails for no other. */
  onDemand(input: RowInput): Reader {
    const evaluate = compileInput(input, this.context);
    const dependencies = noDependencies();
    for (const operand of input.operands) dependenciesOf(operand, dependencies);
    const fields = topLevelFields(dependencies.paths);
    return (partition, position) => evaluate(partition.documentAt(position, fields));
  }

  private addSlot(input: RowInput): Reader {
    const slot = this.inputs.push({ ...input, isLazy: input.operands.map(() => false) }) - 1;
    const readAgain = this.onDemand(input);
    return (partition, position) => {
      const value = partition.inputAt(position, slot);
      return value === NOT_HELD ? readAgain(partition, position) : value;
    };
  }
}
