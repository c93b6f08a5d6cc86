// Runs a `$group` on plain fields, and an `$unwind` before it, inside the engine's scan. The result is partial groups.
import type { Grouping } from "../../../bindings/programs.ts";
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
import type { Query } from "./query.ts";

/** Makes a value of the partial group from the next of the items that the engine put out. */
type Maker = (next: () => Value) => Value;

export interface PushedGroup {
  readonly grouping: Grouping;
  readonly groupSpec: Doc;
  /** The stages that it stands for, ending in a partial group, for documents that the engine leaves to the host. */
  readonly hostStages: Doc[];
  /** Whether the pipeline itself asked for partial groups. */
  readonly isPartial: boolean;
  readonly makers: ReadonlyMap<string, Maker>;
}

const FIELD_PATH = /^\$[^$]/;
const SLICE_GROUPS = 1024;

function pathOf(spec: Value | undefined): string | undefined {
  return typeof spec === "string" && FIELD_PATH.test(spec) ? spec.slice(1) : undefined;
}

function unwoundField(spec: Value | undefined): string | undefined {
  const path = pathOf(isDoc(spec) && spec.size === 1 ? spec.get("path") : spec);
  return path?.includes(".") ? undefined : path;
}

/** Undefined unless the stages start with something that the engine can run. */
export function pushGroup(stages: readonly Doc[]): PushedGroup | undefined {
  const unwind = unwoundField(stages[0]?.get("$unwind"));
  const stage = stages[unwind === undefined ? 0 : 1];
  const groupSpec = stage?.get("$group") ?? stage?.get("$_partialGroup");
  if (!isDoc(groupSpec)) return undefined;
  const keyPaths: string[] = [];
  const accumulators: Grouping["accumulators"][number][] = [];
  const idMaker = pushKey(groupSpec.get("_id") as Value, keyPaths);
  if (!idMaker) return undefined;
  const makers = new Map([["_id", idMaker]]);
  for (const [name, field] of groupSpec) {
    const maker = name === "_id" ? idMaker : pushAccumulator(field as Doc, accumulators);
    if (!maker) return undefined;
    makers.set(name, maker);
  }
  const hostStages = [...stages.slice(0, unwind === undefined ? 0 : 1), doc({ $_partialGroup: groupSpec })];
  return {
    grouping: { unwind, keyPaths, accumulators },
    groupSpec,
    hostStages,
    isPartial: !stage.has("$group"),
    makers,
  };
}

/** The engine gives a missing field as `undefined`. */
function pushKey(spec: Value, keyPaths: string[]): Maker | undefined {
  const orNull = (value: Value): Value => (value instanceof Undefined ? null : value);
  const path = pathOf(spec);
  if (path !== undefined) {
    keyPaths.push(path);
    return (next) => orNull(next());
  }
  if (Array.isArray(spec) || (typeof spec === "string" && spec.startsWith("$"))) return undefined;
  if (!isDoc(spec)) return () => orNull(spec);
  const paths = Array.from(spec.values(), pathOf);
  if (firstName(spec)?.startsWith("$") || paths.includes(undefined)) return undefined;
  keyPaths.push(...(paths as string[]));
  const names = [...spec.keys()];
  if (names.length === 1) return (next) => new Map([[names[0], orNull(next())]]);
  return (next) =>
    new Map(names.map((name): [string, Value] => [name, next()]).filter(([, value]) => !(value instanceof Undefined)));
}

function pushAccumulator(spec: Doc, accumulators: Grouping["accumulators"][number][]): Maker | undefined {
  const [[operator, operand]] = spec;
  const path = pathOf(operand);
  const step = operator === "$count" ? 1 : operator === "$sum" ? operand : undefined;
  if (typeof step === "number" && isInt32(step) && Math.abs(step) <= 1000) {
    accumulators.push({ operator: "count" });
    return (next) => [BsonType.int, double(step * toNumber(next() as Numeric) + 0), double(0)];
  }
  if (path === undefined) return undefined;
  if (operator === "$min" || operator === "$max") {
    accumulators.push({ operator: operator === "$min" ? "min" : "max", path });
    return (next) => next();
  }
  if (operator !== "$sum" && operator !== "$avg") return undefined;
  accumulators.push({ operator: "sum", path });
  return (next) => {
    const [sum, count] = [[next(), next(), next()], next()];
    return operator === "$sum" ? sum : [sum, count];
  };
}

export function partialGroup({ makers }: PushedGroup, items: readonly Value[]): Doc {
  let at = 0;
  const next = (): Value => items[at++];
  const group: Doc = new Map();
  for (const [name, make] of makers) group.set(name, make(next));
  return group;
}

/** Whether the group only counts its input, which an index or the tree's own count may do without reading it. */
export function onlyCounts({ grouping }: PushedGroup): boolean {
  const { unwind, keyPaths, accumulators } = grouping;
  return unwind === undefined && keyPaths.length === 0 && accumulators.every(({ operator }) => operator === "count");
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
