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
export type EnhancedOmit<T, Name extends PropertyKey> = string extends keyof T
  ? T
  : T extends unknown
    ? Omit<T, Name>
    : never;

export type WithId<T> = EnhancedOmit<T, "_id"> & { _id: InferIdType<T> };
export type WithoutId<T> = Omit<T, "_id">;
export type OptionalId<T> = EnhancedOmit<T, "_id"> & { _id?: InferIdType<T> };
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

export type NumericType = number | bigint | Int32 | Long | Double | Decimal128;
type Fields<T, Operand> = { [Name in keyof T]?: Operand } & Record<string, Operand | undefined>;

export type MatchKeysAndValues<T> = Readonly<Partial<T>> & Document;
export type PushOperator<T> = Fields<T, unknown>;
export type PullOperator<T> = Fields<T, unknown>;
export type PullAllOperator<T> = Fields<T, ReadonlyArray<unknown>>;
export type SetFields<T> = Fields<T, unknown>;

export type UpdateFilter<T> = {
  $set?: MatchKeysAndValues<T>;
  $setOnInsert?: MatchKeysAndValues<T>;
  $min?: MatchKeysAndValues<T>;
  $max?: MatchKeysAndValues<T>;
  $unset?: Fields<T, unknown>;
  $inc?: Fields<T, NumericType>;
  $mul?: Fields<T, NumericType>;
  $rename?: Record<string, string>;
  $currentDate?: Fields<T, true | { $type: "date" | "timestamp" }>;
  $push?: PushOperator<T>;
  $addToSet?: SetFields<T>;
  $pop?: Fields<T, 1 | -1>;
  $pull?: PullOperator<T>;
  $pullAll?: PullAllOperator<T>;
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
