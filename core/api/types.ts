// The types of documents, filters and updates, as the official driver names them.
import type { Binary, BSONRegExp, Decimal128, Document, Double, Int32, Long, ObjectId, Timestamp } from "bson";

export type InferIdType<T> = T extends { _id: infer Id }
  ? Record<string, never> extends Id
    ? never
    : Id
  : T extends { _id?: infer Id }
    ? unknown extends Id
      ? ObjectId
      : Id
    : ObjectId;

/** `Omit`, which keeps unions apart and leaves index signatures alone. */
type Without<T, Name extends PropertyKey> = string extends keyof T ? T : T extends unknown ? Omit<T, Name> : never;

export type WithId<T> = Without<T, "_id"> & { _id: InferIdType<T> };
export type WithoutId<T> = Omit<T, "_id">;
export type OptionalId<T> = Without<T, "_id"> & { _id?: InferIdType<T> };
export type OptionalUnlessRequiredId<T> = T extends { _id: unknown } ? T : OptionalId<T>;
export type Flatten<T> = T extends ReadonlyArray<infer Item> ? Item : T;

type OrPattern<T> = T extends string ? T | RegExp | BSONRegExp : T;
type Matching<T> = T extends ReadonlyArray<infer Item> ? T | OrPattern<Item> : OrPattern<T>;

export interface FilterOperators<T> extends Document {
  $eq?: T;
  $ne?: T | null;
  $gt?: T;
  $gte?: T;
  $lt?: T;
  $lte?: T;
  $in?: ReadonlyArray<T>;
  $nin?: ReadonlyArray<T>;
  $not?: FilterOperators<T> | RegExp;
  $exists?: boolean;
  $type?: string | number | ReadonlyArray<string | number>;
  $mod?: [number, number];
  $regex?: RegExp | BSONRegExp | string;
  $options?: string;
  $all?: ReadonlyArray<unknown>;
  $elemMatch?: Document;
  $size?: number;
}

export type Condition<T> = Matching<T> | FilterOperators<Matching<T>>;

export interface RootFilterOperators<T> extends Document {
  $and?: Filter<T>[];
  $or?: Filter<T>[];
  $nor?: Filter<T>[];
  $text?: { $search: string; $language?: string; $caseSensitive?: boolean; $diacriticSensitive?: boolean };
  $where?: string | ((this: T) => boolean);
  $comment?: string | Document;
}

export type Filter<T> = { [Name in keyof WithId<T>]?: Condition<WithId<T>[Name]> } & RootFilterOperators<WithId<T>>;

type NumericType = number | bigint | Int32 | Long | Double | Decimal128;
type Fields<T, Operand> = { [Name in keyof T]?: Operand } & Record<string, Operand | undefined>;

export type UpdateFilter<T> = {
  $set?: Readonly<Partial<T>> & Document;
  $setOnInsert?: Readonly<Partial<T>> & Document;
  $min?: Readonly<Partial<T>> & Document;
  $max?: Readonly<Partial<T>> & Document;
  $unset?: Fields<T, unknown>;
  $inc?: Fields<T, NumericType>;
  $mul?: Fields<T, NumericType>;
  $rename?: Record<string, string>;
  $currentDate?: Fields<T, true | { $type: "date" | "timestamp" }>;
  $push?: Fields<T, unknown>;
  $addToSet?: Fields<T, unknown>;
  $pop?: Fields<T, 1 | -1>;
  $pull?: Fields<T, unknown>;
  $pullAll?: Fields<T, ReadonlyArray<unknown>>;
  $bit?: Fields<T, { and?: NumericType; or?: NumericType; xor?: NumericType }>;
} & Document;

export type SortDirection = 1 | -1 | "asc" | "desc" | "ascending" | "descending" | { readonly $meta: string };
export type Sort =
  | string
  | ReadonlyArray<string>
  | { readonly [path: string]: SortDirection }
  | ReadonlyMap<string, SortDirection>
  | ReadonlyArray<readonly [string, SortDirection]>
  | readonly [string, SortDirection];

export type Hint = string | Document;

export interface CollationOptions {
  locale: string;
  caseLevel?: boolean;
  caseFirst?: string;
  strength?: number;
  numericOrdering?: boolean;
  alternate?: string;
  maxVariable?: string;
  backwards?: boolean;
  normalization?: boolean;
}

export interface InsertOneResult<T = Document> {
  acknowledged: boolean;
  insertedId: InferIdType<T>;
}

export interface InsertManyResult<T = Document> {
  acknowledged: boolean;
  insertedCount: number;
  insertedIds: { [index: number]: InferIdType<T> };
}

export interface UpdateResult<T = Document> {
  acknowledged: boolean;
  matchedCount: number;
  modifiedCount: number;
  upsertedCount: number;
  upsertedId: InferIdType<T> | null;
}

export interface DeleteResult {
  acknowledged: boolean;
  deletedCount: number;
}

export interface ModifyResult<T = Document> {
  value: WithId<T> | null;
  lastErrorObject?: Document;
  ok: 0 | 1;
}

export interface ClusterTime {
  clusterTime: Timestamp;
  signature?: { hash: Binary; keyId: Long };
}
