// Values cross the sandbox's wall as JSON text, one string each way for a call. guest.ts has the other end.

import { hasRawBytes, wellFormed } from "../../../bindings/engine/text.ts";
import { computedBinary } from "../../base/binary.ts";
import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { childOf } from "../../base/field-values.ts";
import { isRepeatedName } from "../../base/irregular.ts";
import {
  Binary,
  BSONSymbol,
  DateTime,
  DbPointer,
  Decimal128,
  type Doc,
  Double,
  doc,
  double,
  isDoc,
  JavaScript,
  MAX_BSON_DEPTH,
  MAX_KEY,
  MaxKey,
  MIN_KEY,
  MinKey,
  ObjectId,
  Regex,
  Timestamp,
  type Value,
} from "../../base/values.ts";
import { isPosition } from "../paths.ts";

type Path = (string | number)[];

/** Writes plain JSON, which the guest parses fastest, and beside it a patch for each value that JSON lacks. */
class RequestWriter {
  readonly patches: unknown[] = [];
  /** True if a document has what a script's object loses: integers, raw bytes, or the place of a name of digits. */
  needsOrigins = false;
  private readonly path: Path = [];

  write(value: Value): string {
    if (typeof value === "string") {
      this.needsOrigins ||= hasRawBytes(value);
      return JSON.stringify(value);
    }
    if (typeof value === "number") {
      this.needsOrigins ||= this.path.length > 1 && Number.isInteger(value);
      return this.number(value);
    }
    if (typeof value === "boolean" || value === null) return String(value);
    if (isDoc(value)) return this.fields(value);
    if (Array.isArray(value)) return `[${this.items(value)}]`;
    if (value instanceof Double) return this.number(value.value);
    if (value instanceof BSONSymbol) return JSON.stringify(value.value);
    if (value instanceof DbPointer) return this.fields(doc({ ns: value.namespace, id: value.id }));
    return this.patch(describe(value));
  }

  items(values: readonly Value[]): string {
    return values.map((value, at) => this.within(at, value)).join(",");
  }

  private fields(document: Doc): string {
    let text = "";
    for (const [name, value] of document) {
      this.needsOrigins ||= isPosition(name);
      if (!isRepeatedName(name)) text += `${text && ","}${JSON.stringify(name)}:${this.within(name, value)}`;
    }
    return `{${text}}`;
  }

  private within(step: string | number, value: Value): string {
    this.path.push(step);
    const text = this.write(value);
    this.path.pop();
    return text;
  }

  private number(value: number): string {
    if (Number.isNaN(value)) return this.patch(["nan"]);
    if (!Number.isFinite(value)) return value > 0 ? "1e999" : "-1e999";
    return Object.is(value, -0) ? "-0" : String(value);
  }

  private patch(description: Path): string {
    this.patches.push([[...this.path], ...description]);
    return "0";
  }
}

function describe(value: Value): Path {
  if (value instanceof ObjectId) return ["oid", value.toHexString()];
  if (value instanceof DateTime) return ["date", value.ms];
  if (typeof value === "bigint") return ["long", String(value)];
  if (value instanceof Decimal128) return ["decimal", value.toString()];
  if (value instanceof Binary) return ["binary", value.sub_type, value.toString("base64")];
  if (value instanceof Timestamp) return ["timestamp", value.t, value.i];
  if (value instanceof Regex) return ["regex", value.pattern, value.flags];
  if (value instanceof JavaScript) return ["code", value.code];
  return [value instanceof MinKey ? "min" : value instanceof MaxKey ? "max" : "undefined"];
}

export function writeRequest(action: string, scriptId: number, values: readonly Value[], source?: string): string {
  const writer = new RequestWriter();
  const items = writer.items(values);
  const header = JSON.stringify([action, scriptId, writer.needsOrigins, source]);
  return `[[${items}${items && ","}${header}],${JSON.stringify(writer.patches)}]`;
}

/** A script can replace what writes the text, so nothing in it is trusted. `given` are the arguments of the call. */
export function readResponse(text: string, given: readonly Value[]): Value {
  try {
    return unpack(JSON.parse(text), given, 0);
  } catch (error) {
    return fail("JSInterpreterFailure", `A script's value cannot be converted to BSON: ${(error as Error).message}`);
  }
}

function unpack(packed: unknown, given: readonly Value[], depth: number): Value {
  if (typeof packed === "number") return double(packed);
  if (typeof packed === "string") return wellFormed(packed);
  if (typeof packed === "boolean" || packed === null) return packed;
  if (!Array.isArray(packed) || depth > MAX_BSON_DEPTH) throw new Error("it is malformed");
  if (packed[0] === "array") return packed.slice(1).map((item) => unpack(item, given, depth + 1));
  if (packed[0] !== "object") return unpackScalar(packed[0], packed[1], packed[2]);
  const document: Doc = new Map();
  for (let i = 2; i < packed.length; i += 2) document.set(name(packed[i]), unpack(packed[i + 1], given, depth + 1));
  const original = Array.isArray(packed[1]) ? packed[1].map(String).reduce(childOf, given as Value[]) : undefined;
  return isDoc(original) ? withOriginalTypes(document, original) : document;
}

function name(text: unknown): string {
  if (typeof text !== "string" || text.includes("\0")) throw new Error("a name or a pattern has a NUL in it");
  return wellFormed(text);
}

function unpackScalar(tag: unknown, first: unknown, second: unknown): Value {
  switch (tag) {
    case "number":
      return double(Number(first));
    case "int":
      return Number(first) | 0;
    case "long":
      return BigInt.asIntN(64, BigInt(String(first)));
    case "decimal":
      return Decimal128.fromStringWithRounding(String(first));
    case "date":
      return new DateTime(new Date(Number(first)).getTime() || 0);
    case "oid":
      return ObjectId.createFromHexString(String(first));
    case "binary":
      return computedBinary(Buffer.from(String(second), "base64"), Number(first) & 0xff);
    case "timestamp":
      return new Timestamp({ t: Number(first), i: Number(second) });
    case "regex":
      return new Regex(name(first), name(second));
    case "code":
      return new JavaScript(wellFormed(String(first)));
    case "min":
      return MIN_KEY;
    case "max":
      return MAX_KEY;
    default:
      throw new Error("it is malformed");
  }
}

/** A script's numbers are doubles, but a document that it passes on keeps its order and what was left alone. */
function withOriginalTypes(document: Doc, original: Doc): Doc {
  let unchanged = 0;
  for (const [field, value] of document) {
    const former = original.get(field);
    if (typeof former === "string" && value === wellFormed(former)) document.set(field, former);
    if (former === undefined || !valuesEqual(document.get(field), former)) continue;
    if (value instanceof Double) document.set(field, former);
    if (value instanceof Double || Array.isArray(value) || value?.constructor === former?.constructor) unchanged++;
  }
  if (unchanged === original.size && unchanged === document.size) return original;
  const kept = [...original].filter(([field]) => document.has(field));
  // JavaScript puts names of digits before all the others of an object.
  return kept.some(([field]) => isPosition(field)) ? new Map([...kept, ...document]) : document;
}
