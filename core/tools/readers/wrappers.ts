// The values that JSON cannot spell: Extended JSON's wrappers in both versions, NeDB's dates, and the shell's calls.
import { kernel } from "../../../bindings/engine/kernel.ts";
import { binaryOfContent } from "../../base/binary.ts";
import { decode, readInt32 } from "../../base/decode.ts";
import { formatValue } from "../../base/format.ts";
import {
  DateTime,
  DbPointer,
  type Doc,
  doc,
  firstName,
  isDoc,
  isNumeric,
  JavaScript,
  MAX_BSON_DEPTH,
  ObjectId,
  Regex,
  toNumber,
  type Value,
} from "../../base/values.ts";
import { readBinaryWrapper, UNWRAPPERS } from "../../query/expression/extended-json.ts";
import { readDate } from "./dates.ts";
import { RowError } from "./types.ts";

type Unwrapper = (value: Value) => Value | undefined;

const PAIR_NAMES = new Set(["$scope", "$type", "$regex", "$options"]);

/** `$bson` holds, in base64, a document whose one field has the value and an empty name. */
function unwrapBytes(value: Value): Value | undefined {
  const bytes = Buffer.from(typeof value === "string" ? value : "", "base64");
  const isWhole = bytes.length > 0 && readInt32(bytes, 0) === bytes.length;
  return isWhole && !kernel().validate(bytes, MAX_BSON_DEPTH).problem ? decode(bytes).get("") : undefined;
}

function unwrapDate(value: Value): DateTime | undefined {
  if (typeof value === "bigint") return new DateTime(value);
  const ms = typeof value === "string" ? readDate(value) : isNumeric(value) ? toNumber(value) : undefined;
  return ms !== undefined && Number.isSafeInteger(ms) ? new DateTime(ms) : undefined;
}

function unwrapPointer(value: Value): DbPointer | undefined {
  const [namespace, id] = isDoc(value) ? [value.get("$ref"), value.get("$id")] : [];
  return typeof namespace === "string" && id instanceof ObjectId ? new DbPointer(namespace, id) : undefined;
}

/** The parser works from the inside out, so the wrappers within these are values already. */
const SINGLE_WRAPPERS = new Map<string, Unwrapper>(
  Object.entries<Unwrapper>({
    ...UNWRAPPERS,
    $date: unwrapDate,
    $$date: unwrapDate,
    $dbPointer: unwrapPointer,
    $binary: (value) => binaryOfContent(...readBinaryWrapper(value)),
    $bson: unwrapBytes,
  }),
);

/** Whether a field of this name could be taken for a part of a wrapper, or for an entry of NeDB's log. */
export function isReservedName(name: string): boolean {
  return SINGLE_WRAPPERS.has(name) || PAIR_NAMES.has(name) || name.startsWith("$$");
}

export function sortedFlags(flags: string): string {
  return [...flags].sort().join("");
}

function unwrapPair(wrapper: Doc): Value | undefined {
  const { $code, $scope, $binary, $type, $regex, $options } = Object.fromEntries(wrapper);
  if (typeof $code === "string" && isDoc($scope)) return new JavaScript($code, $scope);
  if (typeof $binary === "string" && typeof $type === "string") {
    return checked("$binary", doc({ base64: $binary, subType: $type }));
  }
  if (typeof $regex !== "string" || typeof $options !== "string") return undefined;
  return checked("$regularExpression", doc({ pattern: $regex, options: $options }));
}

function checked(name: string, content: Value): Value {
  let value: Value | undefined;
  try {
    value = SINGLE_WRAPPERS.get(name)?.(content);
  } catch {
    // The operator's own message speaks of aggregation.
  }
  if (value === undefined) throw new RowError(`${formatValue(content)} is not a valid ${name}`);
  return value instanceof Regex && name !== "$bson" ? new Regex(value.pattern, sortedFlags(value.flags)) : value;
}

/** The value that the object stands for, or undefined if it is only an object. */
export function unwrap(wrapper: Doc): Value | undefined {
  if (wrapper.size === 2) return unwrapPair(wrapper);
  const name = firstName(wrapper) as string;
  return wrapper.size === 1 && SINGLE_WRAPPERS.has(name) ? checked(name, wrapper.get(name) as Value) : undefined;
}

const asText = (value: Value): Value => (isNumeric(value) ? String(value.valueOf()) : value);

export const SHELL_CALLS = new Map<string, (first: Value, second: Value) => Value>([
  ["ObjectId", (hex) => checked("$oid", hex)],
  ["ISODate", (date) => checked("$date", date)],
  ["Date", (date) => checked("$date", date)],
  ["UUID", (text) => checked("$uuid", text)],
  ["NumberInt", (number) => checked("$numberInt", asText(number))],
  ["NumberLong", (number) => checked("$numberLong", asText(number))],
  ["Long", (number) => checked("$numberLong", asText(number))],
  ["NumberDecimal", (number) => checked("$numberDecimal", asText(number))],
  ["Decimal128", (number) => checked("$numberDecimal", asText(number))],
  ["Timestamp", (t, i) => checked("$timestamp", isDoc(t) ? t : doc({ t, i }))],
  ["BinData", (type, base64) => checked("$binary", doc({ base64, subType: Number(type).toString(16) }))],
]);
