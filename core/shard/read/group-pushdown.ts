// Runs a `$group` on everyday expressions, and an `$unwind` before it, inside the engine's scan. The result is partial
// groups.
import type { Grouping, Operand } from "../../../bindings/programs.ts";
import type { Scan } from "../../../bindings/scan.ts";
import { decodeValue, readInt32 } from "../../base/decode.ts";
import { lazy } from "../../base/lazy.ts";
import type { MaybePromise } from "../../base/pace.ts";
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
import type { PipelineEnvironment, Source } from "../../query/pipeline/environment.ts";
import { drain, parsePipeline, runPipeline, sourceOf } from "../../query/pipeline/pipeline.ts";
import { compileOperand, fieldPathOf } from "./operand.ts";
import type { Query } from "./query.ts";

/** Makes a value of the partial group from the next keys and states that the engine put out. */
type Maker = (key: () => Value, state: () => Value) => Value;

export interface PushedGroup {
  readonly grouping: Grouping;
  readonly groupSpec: Doc;
  /** The stages that it stands for, ending in a partial group, for documents that the engine leaves to the host. */
  readonly hostStages: Doc[];
  /** Whether the pipeline itself asked for partial groups. */
  readonly isPartial: boolean;
  readonly makers: ReadonlyMap<string, Maker>;
}

type Accumulators = Grouping["accumulators"][number][];

const SLICE_GROUPS = 1024;

function unwoundField(spec: Value | undefined): string | undefined {
  const path = fieldPathOf(isDoc(spec) && spec.size === 1 ? spec.get("path") : spec);
  return path?.includes(".") ? undefined : path;
}

/** Undefined unless the stages start with something that the engine can run. */
export function pushGroup(stages: readonly Doc[]): PushedGroup | undefined {
  const unwind = unwoundField(stages[0]?.get("$unwind"));
  const stage = stages[unwind === undefined ? 0 : 1];
  const groupSpec = stage?.get("$group") ?? stage?.get("$_partialGroup");
  if (!isDoc(groupSpec)) return undefined;
  const keys: Operand[] = [];
  const accumulators: Accumulators = [];
  const makers = new Map<string, Maker>();
  for (const [name, field] of new Map([["_id", groupSpec.get("_id") as Value], ...groupSpec])) {
    const maker = name === "_id" ? pushKey(field, keys) : pushAccumulator(field as Doc, keys, accumulators);
    if (!maker) return undefined;
    makers.set(name, maker);
  }
  const hostStages = [...stages.slice(0, unwind === undefined ? 0 : 1), doc({ $_partialGroup: groupSpec })];
  return {
    grouping: { unwind, keys, accumulators },
    groupSpec,
    hostStages,
    isPartial: !stage.has("$group"),
    makers,
  };
}

/** The engine gives a missing value as `undefined`. */
function isPresent(value: Value): boolean {
  return !(value instanceof Undefined);
}

function pushKey(spec: Value, keys: Operand[]): Maker | undefined {
  const isObject = isDoc(spec) && spec.size > 0 && !firstName(spec)?.startsWith("$");
  const operands = (isObject ? [...spec.values()] : [spec]).map(compileOperand);
  if (!operands.every((operand) => operand !== undefined)) return undefined;
  if (operands[0].operator === "constant" && !isDoc(spec)) return () => (isPresent(spec) ? spec : null);
  keys.push(...operands);
  const names = isObject ? [...spec.keys()] : [];
  if (names.length > 1) {
    return (key) =>
      new Map(names.map((name): [string, Value] => [name, key()]).filter(([, value]) => isPresent(value)));
  }
  return (key) => {
    const value = [key()].find(isPresent) ?? null;
    return isObject ? new Map([[names[0], value]]) : value;
  };
}

function pushAccumulator(spec: Doc, keys: Operand[], accumulators: Accumulators): Maker | undefined {
  const [[operator, given]] = spec;
  const step = operator === "$count" ? 1 : operator === "$sum" ? given : undefined;
  if (typeof step === "number" && isInt32(step) && Math.abs(step) <= 1000) {
    accumulators.push({ operator: "count" });
    return (_, state) => [BsonType.int, double(step * toNumber(state() as Numeric) + 0), double(0)];
  }
  const operand = compileOperand(given);
  if (!operand) return undefined;
  if (operator === "$addToSet") {
    // Each member of the set makes a partial group of its own, and the merge unites them.
    keys.push(operand);
    return (key) => [key()].filter(isPresent);
  }
  if (operator === "$min" || operator === "$max") {
    accumulators.push({ operator: operator === "$min" ? "min" : "max", operand });
    return (_, state) => state();
  }
  if (operator !== "$sum" && operator !== "$avg") return undefined;
  accumulators.push({ operator: "sum", operand });
  return (_, state) => {
    const [sum, count] = [[state(), state(), state()], state()];
    return operator === "$sum" ? sum : [sum, count];
  };
}

/** The items are the group's key values, and then its states. */
export function partialGroup({ makers, grouping }: PushedGroup, items: readonly Value[]): Doc {
  let [keyAt, stateAt] = [0, grouping.keys.length];
  const key = (): Value => items[keyAt++];
  const state = (): Value => items[stateAt++];
  const group: Doc = new Map();
  for (const [name, make] of makers) group.set(name, make(key, state));
  return group;
}

/** Whether the group only counts its input, which an index or the tree's own count may do without reading it. */
export function onlyCounts({ grouping }: PushedGroup): boolean {
  const { unwind, keys, accumulators } = grouping;
  return unwind === undefined && keys.length === 0 && accumulators.every(({ operator }) => operator === "count");
}

export class GroupSource implements Source {
  private readonly scan: Scan;
  private readonly hostPipeline = lazy(() => parsePipeline(this.pushed.hostStages, this.query.queryContext));
  private groups: Buffer = Buffer.alloc(0);
  private isDrained = false;

  constructor(
    private readonly query: Query,
    private readonly pushed: PushedGroup,
    private readonly environment: PipelineEnvironment,
  ) {
    this.scan = query.openScan({ kind: "groups", grouping: pushed.grouping });
  }

  next(): MaybePromise<Doc[] | undefined> {
    const { scan, query } = this;
    if (this.groups.length > 0) return this.nextGroups();
    if (this.isDrained) return undefined;
    if (scan.isDone || scan.isFull) {
      query.checkAlive();
      this.isDrained = scan.isDone;
      this.groups = scan.drain().documents;
      return this.nextGroups();
    }
    const left = query.settleDoubts(query.runScan(scan));
    return left.length === 0 ? left : drain(runPipeline(this.hostPipeline(), sourceOf(left), this.environment));
  }

  close(): void {
    this.query.close();
  }

  private nextGroups(): Doc[] {
    const { groups } = this;
    const documents: Doc[] = [];
    let at = 0;
    for (; at < groups.length && documents.length < SLICE_GROUPS; at += readInt32(groups, at)) {
      documents.push(partialGroup(this.pushed, decodeValue(groups, BsonType.array, at) as Value[]));
    }
    this.groups = groups.subarray(at);
    return documents;
  }
}
