import type { AggregateOptions, Collection, Db, Document, Filter, FindOptions, IndexDescription } from "mongodb";
import type { Deployment } from "../common/deployments.ts";
import type { Random } from "../common/random.ts";

export type Stored = Document & { _id: number };

/** What a shape works with. */
export interface Context {
  readonly deployment: Deployment;
  readonly db: Db;
  /** The data set's large collection. Its ids are the whole numbers below `size`. */
  readonly main: Collection<Stored>;
  /** A collection that is empty and has no index when a pass begins. */
  readonly scratch: Collection<Stored>;
  readonly size: number;
  /** Gives every engine the same values, and each pass others. */
  readonly random: Random;
}

/** What a shape promises of order: that of its results and their arrays, that of the arrays only, or none. */
export type Order = "results" | "arrays" | "none";

/** One kind of request, as an application would make it. No shape's answer depends on which others have run. */
export interface Shape {
  readonly name: string;
  readonly writes?: boolean;
  /** How often a pass runs it. By default that is once, or more often on a small collection. */
  readonly repeats?: number;
  /** The default is "arrays". */
  readonly order?: Order;
  /** Runs before each pass, untimed. */
  before?(context: Context): Promise<unknown>;
  run(context: Context): Promise<unknown>;
  /** Reduces a result that may rightly differ between engines to the properties that may not. */
  properties?(result: Document[], context: Context): unknown;
  /** Runs after each pass, untimed, and reads what was written. That is part of the answer. */
  after?(context: Context): Promise<unknown>;
}

export interface DataSet {
  /** The name of its large collection. */
  readonly collection: string;
  readonly indexes: IndexDescription[];
  document(id: number, size: number, random: Random): Stored;
  /** Makes the other collections and the views. */
  loadOthers?(context: Context): Promise<unknown>;
  readonly shapes: readonly Shape[];
}

type Traits = Omit<Shape, "name" | "run">;
type Given<T> = T | ((context: Context) => T);

export const TINY = { repeats: 300 };
export const SMALL = { repeats: 20 };
export const SORTED = { order: "results" } as const;
export const SETS = { order: "none" } as const;

/** Work that is slow for each document, in every engine, is given at most this many. */
const HEAVY_LIMIT = 100_000;

function given<T extends object>(value: Given<T>, context: Context): T {
  return typeof value === "function" ? value(context) : value;
}

export function read(name: string, run: Shape["run"], traits: Traits = {}): Shape {
  return { name, run, ...traits };
}

export function write(name: string, run: Shape["run"], traits: Traits = {}): Shape {
  return { name, run, writes: true, repeats: 1, ...traits };
}

export function find(name: string, query: Given<[Filter<Stored>, FindOptions?]>, traits: Traits = {}): Shape {
  return read(name, (context) => context.main.find(...given(query, context)).toArray(), traits);
}

export function count(name: string, filter: Given<Filter<Stored>>, traits: Traits = {}): Shape {
  return read(name, (context) => context.main.countDocuments(given(filter, context)), traits);
}

export function aggregate(name: string, stages: Given<Document[]>, traits: Traits & AggregateOptions = {}): Shape {
  const options = traits.collation && { collation: traits.collation };
  return read(name, (context) => context.main.aggregate(given(stages, context), options).toArray(), traits);
}

/** An aggregate that reads only the first part of a very large collection, which keeps the whole run short. */
export function heavy(name: string, stages: Given<Document[]>, traits: Traits = {}): Shape {
  const front = ({ size }: Context): Document[] =>
    size > HEAVY_LIMIT ? [{ $match: { _id: { $lt: HEAVY_LIMIT } } }] : [];
  return aggregate(name, (context) => [...front(context), ...given(stages, context)], traits);
}

export function anyId({ random, size }: Context): number {
  return random.below(size);
}

/** Returns a condition that `length` neighbouring ids meet. */
export function idRange({ random, size }: Context, length: number): { $gte: number; $lt: number } {
  const start = random.below(Math.max(1, size - length));
  return { $gte: start, $lt: start + length };
}

export const YEAR_START = Date.UTC(2024, 0, 1);
export const DAY_MS = 86_400_000;

/** Returns a time in 2024 that rises with the id, so that no two documents have the same. */
export function timeOf(id: number, size: number, random: Random): Date {
  return new Date(YEAR_START + Math.floor(((id + random.next() * 0.9) / size) * 366 * DAY_MS));
}

export function anyPeriod({ random }: Context, days: number): { $gte: Date; $lt: Date } {
  const start = YEAR_START + random.below(366 - days) * DAY_MS;
  return { $gte: new Date(start), $lt: new Date(start + days * DAY_MS) };
}
