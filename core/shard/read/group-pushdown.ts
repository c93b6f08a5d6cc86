// Turns a `$group` on everyday expressions into the engine's grouping, and what the engine puts out into partial groups.
import type { Grouping, Operand, Rows } from "../../../bindings/engine/programs.ts";
import {
  BsonType,
  type Doc,
  doc,
  double,
  firstName,
  isDoc,
  isInt32,
  type Numeric,
  toNumber,
  Undefined,
  type Value,
} from "../../base/values.ts";
import type { QueryContext } from "../../query/context.ts";
import { compileOperand } from "./operand.ts";
import { periodOf } from "./periods.ts";
import { type PushedRows, pushSort } from "./rows.ts";

/** Gives the next of the values that the engine put out. */
type Next = () => Value;
/** Makes a value of the partial group from the next keys and states. */
type Maker = (key: Next, state: Next) => Value;
/** Makes an expression's value, which may be missing, from its columns. */
type Assembler = (column: Next) => Value | undefined;

export interface PushedGroup {
  readonly rows: Rows;
  readonly grouping: Grouping;
  readonly groupSpec: Doc;
  /** The stages that it stands for, ending in a partial group, for documents that the engine leaves to the host. */
  readonly hostStages: Doc[];
  /** Whether the pipeline itself asked for partial groups. */
  readonly isPartial: boolean;
  readonly makers: ReadonlyMap<string, Maker>;
}

const ORDERED = new Set(["$push", "$first", "$last", "$top", "$bottom"]);

/** Undefined unless the stage after the rows is a group that the engine can run. */
export function pushGroup(stages: readonly Doc[], front: PushedRows, context: QueryContext): PushedGroup | undefined {
  const stage = stages[front.length];
  const groupSpec = stage?.get("$group") ?? stage?.get("$_partialGroup");
  if (!isDoc(groupSpec)) return undefined;
  const keepsOrder = [...groupSpec.values()].some((field) => isDoc(field) && ORDERED.has(firstName(field) ?? ""));
  const grouping = new GroupingBuilder(front, keepsOrder, context);
  const makers = new Map<string, Maker>();
  for (const [name, field] of new Map([["_id", groupSpec.get("_id") as Value], ...groupSpec])) {
    const maker = name === "_id" ? grouping.addKey(field) : grouping.addAccumulator(field as Doc);
    if (!maker) return undefined;
    makers.set(name, maker);
  }
  const hostStages = [...stages.slice(0, front.length), doc({ $_partialGroup: groupSpec })];
  return { rows: front.rows, grouping, groupSpec, hostStages, isPartial: !stage.has("$group"), makers };
}

/** The engine gives a missing value as `undefined`. */
const takeColumn: Assembler = (column) => {
  const value = column();
  return value instanceof Undefined ? undefined : value;
};

function isObjectSpec(spec: Value): spec is Doc {
  return isDoc(spec) && spec.size > 0 && !firstName(spec)?.startsWith("$");
}

function assembleObject(spec: Doc, pushField: (field: Value) => Assembler | undefined): Assembler | undefined {
  const fields: [string, Assembler][] = [];
  for (const [name, field] of spec) {
    const assemble = pushField(field);
    if (!assemble) return undefined;
    fields.push([name, assemble]);
  }
  return (column) => {
    const object: Doc = new Map();
    for (const [name, assemble] of fields) {
      const value = assemble(column);
      if (value !== undefined) object.set(name, value);
    }
    return object;
  };
}

class GroupingBuilder implements Grouping {
  readonly keys: Operand[] = [];
  readonly accumulators: Grouping["accumulators"][number][] = [];

  constructor(
    private readonly front: PushedRows,
    /** Whether some accumulator goes by the order of a group's rows. No group may then be made of several. */
    private readonly keepsOrder: boolean,
    private readonly context: QueryContext,
  ) {}

  addKey(spec: Value): Maker | undefined {
    const isLiteral = !isDoc(spec) && compileOperand(spec)?.operator === "constant";
    if (isLiteral) return () => (spec instanceof Undefined ? null : spec);
    const isObject = isObjectSpec(spec);
    const assemble = isObject ? assembleObject(spec, (field) => this.addKeyField(field)) : this.addKeyField(spec);
    if (!assemble || !isObject || spec.size > 1) return assemble && ((key) => assemble(key) ?? null);
    // A lone field that is missing counts as null.
    return (key) => new Map([[firstName(spec) as string, null], ...(assemble(key) as Doc)]);
  }

  addAccumulator(spec: Doc): Maker | undefined {
    const [[operator, given]] = spec;
    const step = operator === "$count" ? 1 : operator === "$sum" ? given : undefined;
    if (typeof step === "number" && isInt32(step) && Math.abs(step) <= 1000) {
      this.accumulators.push({ operator: "count" });
      return (_, state) => [BsonType.int, double(step * toNumber(state() as Numeric) + 0), double(0)];
    }
    if (operator === "$top" || operator === "$bottom") return this.addRanked(operator, given as Doc);
    if (operator === "$first" || operator === "$last") return this.addEnd(operator, given);
    if (operator === "$push" || (operator === "$addToSet" && this.keepsOrder)) return this.addList(given);
    const operand = compileOperand(given, this.front.resolve);
    if (!operand) return undefined;
    if (operator === "$addToSet") {
      // Each member of the set makes a partial group of its own, and the merge unites them.
      this.keys.push(operand);
      return (key) => [key()].filter((member) => !(member instanceof Undefined));
    }
    if (operator === "$min" || operator === "$max") {
      this.accumulators.push({ operator: operator === "$min" ? "min" : "max", operand });
      return (_, state) => state();
    }
    if (operator !== "$sum" && operator !== "$avg") return undefined;
    this.accumulators.push({ operator: "sum", operand });
    return (_, state) => {
      const [sum, count] = [[state(), state(), state()], state()];
      return operator === "$sum" ? sum : [sum, count];
    };
  }

  private addKeyField(spec: Value): Assembler | undefined {
    const period = periodOf(spec, this.front.resolve, this.context);
    const operand = period?.operand ?? compileOperand(spec, this.front.resolve);
    if (!operand || (this.keepsOrder && period?.isOneToOne === false)) return undefined;
    this.keys.push(operand);
    return period ? (column) => period.finish(column()) : takeColumn;
  }

  /** The engine builds no object: it keeps the fields, each in a column. */
  private addColumns(spec: Value, columns: Operand[]): Assembler | undefined {
    if (isObjectSpec(spec)) return assembleObject(spec, (field) => this.addColumns(field, columns));
    const operand = compileOperand(spec, this.front.resolve);
    if (operand) columns.push(operand);
    return operand && takeColumn;
  }

  private addList(spec: Value): Maker | undefined {
    const columns: Operand[] = [];
    const assemble = this.addColumns(spec, columns);
    if (!assemble) return undefined;
    this.accumulators.push({ operator: "all", sort: [], columns });
    return (_, state) => {
      const kept = state() as Value[];
      const column = readerOf(kept);
      const items = Array.from({ length: kept.length / columns.length }, () => assemble(column));
      return items.filter((item) => item !== undefined);
    };
  }

  private addEnd(operator: "$first" | "$last", spec: Value): Maker | undefined {
    const columns: Operand[] = [];
    const assemble = this.addColumns(spec, columns);
    if (!assemble) return undefined;
    this.accumulators.push({ operator: operator === "$first" ? "first" : "last", sort: [], columns });
    return (_, state) => [assemble(readerOf(state() as Value[])) ?? null];
  }

  /** Its state is the sort's values, then the output. */
  private addRanked(operator: "$top" | "$bottom", spec: Doc): Maker | undefined {
    const sort = pushSort(spec.get("sortBy") as Doc, this.front, this.context);
    const columns = sort?.map(({ operand }) => operand) ?? [];
    const assemble = sort && this.addColumns(spec.get("output") ?? null, columns);
    if (!sort || !assemble) return undefined;
    this.accumulators.push({ operator: operator === "$top" ? "first" : "last", sort, columns });
    return (_, state) => {
      const column = readerOf(state() as Value[]);
      return [[...sort.map(() => takeColumn(column) ?? null), assemble(column) ?? null]];
    };
  }
}

function readerOf(items: readonly Value[], from = 0): Next {
  let at = from;
  return () => items[at++];
}

/** The items are the group's key values, and then its states. */
export function partialGroup({ makers, grouping }: PushedGroup, items: readonly Value[]): Doc {
  const key = readerOf(items);
  const state = readerOf(items, grouping.keys.length);
  const group: Doc = new Map();
  for (const [name, make] of makers) group.set(name, make(key, state));
  return group;
}

/** Whether the group only counts its input, which an index or the tree's own count may do without reading it. */
export function onlyCounts({ rows, grouping: { keys, accumulators } }: PushedGroup): boolean {
  const takesDocuments = rows.unwind === undefined && !rows.filter;
  return takesDocuments && keys.length === 0 && accumulators.every(({ operator }) => operator === "count");
}
