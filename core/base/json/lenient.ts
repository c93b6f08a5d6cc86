// The dialect of files and arguments: Extended JSON in both versions, NeDB's dates, and the shell's calls.
import { kernel } from "../../../bindings/engine/kernel.ts";
import { binaryOfContent } from "../binary.ts";
import { decode, readInt32 } from "../decode.ts";
import { formatValue } from "../format.ts";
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
} from "../values.ts";
import type { JsonDialect } from "./parser.ts";
import { JsonError } from "./scanner.ts";
import { type TextParsers, UNWRAPPERS, type Unwrapper, unwrapBinary } from "./wrappers.ts";

const PAIR_NAMES = new Set(["$scope", "$type", "$regex", "$options"]);

/** `$bson` holds, in base64, a document whose one field has the value and an empty name. */
function unwrapBytes(value: Value): Value | undefined {
  const bytes = Buffer.from(typeof value === "string" ? value : "", "base64");
  const isWhole = bytes.length > 0 && readInt32(bytes, 0) === bytes.length;
  return isWhole && !kernel().validate(bytes, MAX_BSON_DEPTH).problem ? decode(bytes).get("") : undefined;
}

function unwrapDate(value: Value, parsers: TextParsers): DateTime | undefined {
  if (typeof value === "bigint") return new DateTime(value);
  const ms = typeof value === "string" ? parsers.date(value) : isNumeric(value) ? toNumber(value) : undefined;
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
    $binary: (value) => unwrapBinary(value, binaryOfContent),
    $bson: unwrapBytes,
  }),
);

/** Returns true if a field of this name could be taken for a part of a wrapper, or for an entry of NeDB's log. */
export function isReservedName(name: string): boolean {
  return SINGLE_WRAPPERS.has(name) || PAIR_NAMES.has(name) || name.startsWith("$$");
}

export function sortedFlags(flags: string): string {
  return [...flags].sort().join("");
}

const asText = (value: Value): Value => (isNumeric(value) ? String(value.valueOf()) : value);

/** Each of the shell's calls, as the name of a wrapper and how the arguments make its content. */
const SHELL_CALLS = new Map<string, [wrapper: string, content?: (first: Value, second: Value) => Value]>([
  ["ObjectId", ["$oid"]],
  ["ISODate", ["$date"]],
  ["Date", ["$date"]],
  ["UUID", ["$uuid"]],
  ["NumberInt", ["$numberInt", asText]],
  ["NumberLong", ["$numberLong", asText]],
  ["Long", ["$numberLong", asText]],
  ["NumberDecimal", ["$numberDecimal", asText]],
  ["Decimal128", ["$numberDecimal", asText]],
  ["Timestamp", ["$timestamp", (t, i) => (isDoc(t) ? t : doc({ t, i }))]],
  ["BinData", ["$binary", (type, base64) => doc({ base64, subType: Number(type).toString(16) })]],
]);

export class LenientDialect implements JsonDialect {
  constructor(private readonly parsers: TextParsers) {}

  unwrap(object: Doc): Value | undefined {
    if (object.size === 2) return this.unwrapPair(object);
    const name = firstName(object) as string;
    return object.size === 1 && SINGLE_WRAPPERS.has(name) ? this.checked(name, object.get(name) as Value) : undefined;
  }

  call(name: string): ((first: Value, second: Value) => Value) | undefined {
    const [wrapper, content] = SHELL_CALLS.get(name) ?? [];
    return wrapper ? (first, second) => this.checked(wrapper, content ? content(first, second) : first) : undefined;
  }

  private unwrapPair(object: Doc): Value | undefined {
    const { $code, $scope, $binary, $type, $regex, $options } = Object.fromEntries(object);
    if (typeof $code === "string" && isDoc($scope)) return new JavaScript($code, $scope);
    if (typeof $binary === "string" && typeof $type === "string") {
      return this.checked("$binary", doc({ base64: $binary, subType: $type }));
    }
    if (typeof $regex !== "string" || typeof $options !== "string") return undefined;
    return this.checked("$regularExpression", doc({ pattern: $regex, options: $options }));
  }

  private checked(name: string, content: Value): Value {
    let value: Value | undefined;
    try {
      value = SINGLE_WRAPPERS.get(name)?.(content, this.parsers);
    } catch {
      // The number parser's own message speaks of aggregation.
    }
    if (value === undefined) throw new JsonError(`${formatValue(content)} is not a valid ${name}`);
    return value instanceof Regex && name !== "$bson" ? new Regex(value.pattern, sortedFlags(value.flags)) : value;
  }
}
