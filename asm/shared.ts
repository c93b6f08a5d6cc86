// The numbers that the engine and its host must agree on. Both import this file, so it is written in what
// AssemblyScript and TypeScript have in common: enums, and constants without a type.

export const PAGE_BYTES = 16384;
/** A record id is a big-endian counter of this length. */
export const RECORD_ID_BYTES = 6;
/** core/query/geo/grid.ts has the layout of a cell's key in a geospatial index. */
export const CELL_KEY_LENGTH = 10;
/** asm/store.ts has the layout of a journal record's header. */
export const RECORD_HEADER_BYTES = 24;

// These two are part of the file format.

export enum TreeKind {
  unused,
  plain,
  /** Its keys are record ids. */
  records,
}

export enum JournalOperation {
  create,
  drop,
  put,
  remove,
}

// What the host asks for.

export enum ViewKind {
  main,
  snapshot,
  branch,
  checkpoint,
  stage,
}

export enum TestKind {
  unknown,
  and,
  or,
  not,
  expression,
  // From here on, a test has a path.
  exists,
  size,
  anyObject,
  anyValue,
  region,
  // From here on, a test looks at an array's elements too.
  ranges,
  /** A comparison with one value, which the engine makes a test of ranges. */
  compare,
  types,
  contains,
  folded,
  table,
  modulo,
  /** The host judges each value. */
  host,
}

/** What the host says of a value. The first three are in the order in which "and" is the minimum, and "or" the maximum. */
export enum Verdict {
  no,
  maybe,
  yes,
  /** It has not looked, because its slice is over. */
  later,
}

export enum Comparison {
  $eq,
  $lt,
  $lte,
  $gt,
  $gte,
}

/** How a parameter becomes a part of a key. */
export enum KeyForm {
  ascending,
  descending,
  hashed,
  /** The parameter is binary, and its bytes are the part. */
  verbatim,
}

/** The inputs of a computation by the host take at most this, and so does its result. */
export const MAX_HOST_CALL_BYTES = 16384;

export enum OperandKind {
  path,
  constant,
  root,
  /** Its variant is how many variables were defined after it. */
  variable,
  // From here on, an operator has operands. Up to `cond` it is evaluated for one row at a time, and may make a value.
  object,
  array,
  /** Its variant is the number of the host's computation. */
  host,
  /** Makes the array of an object's fields. */
  pairs,
  /** The last operand of this and the next three sees variables: the others', or the element, its index and the total. */
  bind,
  map,
  filter,
  reduce,
  concat,
  toText,
  typeName,
  /** Its variant is the first letter of those that change. */
  changeCase,
  substring,
  trim,
  split,
  cond,
  // From here on, an operator is applied to one or two values.
  add,
  subtract,
  multiply,
  divide,
  compare,
  and,
  or,
  not,
  ifNull,
  size,
  /** Gives the bytes that an object takes. */
  objectSize,
  isArray,
  isIn,
  elementAt,
  mod,
  floor,
  ceil,
  abs,
  /** To the nearest whole number, with ties to even. */
  nearest,
  trunc,
  squareRoot,
  /** Its variant is an `AccumulatorKind`. */
  accumulate,
  /** Its variant says whether it counts characters, and not bytes. */
  textLength,
  /** Its variant is the BSON type to convert to. */
  toNumber,
  toDate,
  /** Its second operand is binary data: ascending pairs of f64, each an instant and the zone's offset from then on. */
  localTime,
  datePart,
  truncateDate,
  dateDifference,
}

/** The variant of a `trim` operand. */
export enum TrimmedEnds {
  left = 1,
  right,
  both,
}

/** The variant of a `datePart` operand. */
export enum DatePart {
  year,
  month,
  dayOfMonth,
  dayOfWeek,
  hour,
  minute,
  second,
  millisecond,
}

export enum SinkKind {
  count,
  recordIds,
  documents,
  top,
  groups,
  index,
}

export enum AccumulatorKind {
  count,
  sum,
  average,
  deviation,
  sampleDeviation,
  // From here on, an accumulator may keep values.
  set,
  /** A set whose result is the number of its members. */
  setSize,
  min,
  max,
  // From here on, the result depends on the order of the rows.
  all,
  first,
  last,
}

export enum ProjectionMode {
  drop,
  keep,
  /** Like `keep`, but a path that cannot go on keeps the value that stops it, so that no query on it can tell. */
  trim,
}

// What the engine reports.

/** Why a write stopped at a document. A number from zero up is that of the index in which its key is taken. */
export enum WriteObstacle {
  none = -1,
  needsHostKeys = -2,
  emptyTimestamp = -3,
  tooManyKeys = -4,
  sliceFull = -5,
}

export enum BsonProblem {
  none,
  malformed,
  tooDeep,
}

export enum ScanState {
  running,
  done,
  /** The sink must be drained before the scan goes on. */
  full,
}
