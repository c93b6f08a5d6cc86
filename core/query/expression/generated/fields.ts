// Writes the code that finds values in BSON. One walk over a document finds all that an expression reads of it.
//
// Names stay data: they are compared as byte values, and no character of one enters the source. The common types are
// spelled out, because V8 inlines only so much into one function.
import { decodeValue, nameEnd, valueSize } from "../../../base/decode.ts";
import { encodeName, findField, lazyValue } from "../../../base/raw.ts";
import { BsonType, type Value } from "../../../base/values.ts";
import type { Source } from "./coder.ts";

function int32(bytes: Source, at: Source): Source {
  return `(${bytes}[${at}] | ${bytes}[${at} + 1] << 8 | ${bytes}[${at} + 2] << 16 | ${bytes}[${at} + 3] << 24)`;
}

export function sizeOf(bytes: Source, type: Source, at: Source): Source {
  const { int, double, string, array } = BsonType;
  const counted = `${int32(bytes, at)} + (${type} === ${string} ? 4 : 0)`;
  const rest = `${type} <= ${array} ? ${counted} : valueSize(${bytes}, ${type}, ${at})`;
  return `(${type} === ${int} ? 4 : ${type} === ${double} ? 8 : ${rest})`;
}

/** The variables that say where a value is within `bytes`. The type is 0 if it is not there. */
export class Place {
  readonly type: Source;
  readonly at: Source;
  /** Holds the value once it has been decoded. */
  private readonly value: Source;
  private readonly fields = new Map<string, Place>();

  constructor(
    readonly bytes: Source,
    private readonly newName: () => Source,
  ) {
    const name = newName();
    this.type = `${name}t`;
    this.at = `${name}p`;
    this.value = `${name}v`;
  }

  get declaration(): Source {
    return `let ${this.type} = 0, ${this.at} = 0, ${this.value};`;
  }

  /** Asks for a field of the value, in case that is a document. */
  field(name: string): Place {
    const place = this.fields.get(name) ?? new Place(this.bytes, this.newName);
    this.fields.set(name, place);
    return place;
  }

  /** Returns the source of the value. `otherwise` gives it if it is not there. */
  read(isLazy: boolean, otherwise: Source): Source {
    const { bytes, type, at } = this;
    const stored = `${type} === ${BsonType.int} ? ${int32(bytes, at)} : ${type} !== 0 ?`;
    if (isLazy) return `${stored} lazyValue(${bytes}, ${type}, ${at}) : ${otherwise}`;
    return `${this.value} ??= ${stored} decodeValue(${bytes}, ${type}, ${at}) : ${otherwise}`;
  }

  /** Returns the statement that points this place at a lazy value, if that is raw and its fields are wanted. */
  locate(lazy: Source): Source {
    if (this.fields.size === 0) return "";
    const { bytes, type, at } = this;
    return `if (${lazy} instanceof RawValue) { ${bytes} = ${lazy}.bytes; ${type} = ${lazy}.type; ${at} = ${lazy}.at; }`;
  }

  /** Returns the statements that declare the places below this one, and fill them in. */
  findFields(): Source {
    if (this.fields.size === 0) return "";
    const { bytes } = this;
    const places = [...this.fields.values()];
    const cases = Array.from(this.fields, ([name, place]) => caseOf(encodeName(name), place));
    return `${places.map((place) => place.declaration).join(" ")}
if (${this.type} === ${BsonType.object}) {
for (let p = ${this.at} + 4, t = ${bytes}[p], left = ${places.length}; t !== 0; t = ${bytes}[p]) {
const c = ${bytes}[++p];
${cases.join(" else ")} else while (${bytes}[p++] !== 0);
p += ${sizeOf(bytes, "t", "p")};
}}
${places.map((place) => place.findFields()).join("")}`;
  }
}

/** Only the first field of a name counts. */
function caseOf(name: Uint8Array, { bytes, type, at }: Place): Source {
  const tests = Array.from(name, (byte, i) => `${i === 0 ? "c" : `${bytes}[p + ${i}]`} === ${byte}`);
  return `if (${tests.join(" && ")} && ${type} === 0) {
${type} = t; ${at} = p += ${name.length}; if (--left === 0) break; }`;
}

/** A path of an expression, which is followed on bytes with nothing made on the way. */
export class RawPath {
  private readonly names: readonly Buffer[];

  constructor(
    parts: readonly string[],
    private readonly isLazy: boolean,
  ) {
    this.names = parts.map(encodeName);
  }

  /** Does what `followPath` does, from the value of this type at `at`, which `depth` parts have led to. */
  follow(bytes: Buffer, type: number, at: number, depth: number): Value | undefined {
    if (depth === this.names.length) return this.isLazy ? lazyValue(bytes, type, at) : decodeValue(bytes, type, at);
    if (type === BsonType.array) return this.followInArray(bytes, at, depth);
    const name = this.names[depth];
    const start = type === BsonType.object ? findField(bytes, at, name) : -1;
    return start < 0 ? undefined : this.follow(bytes, bytes[start], start + 1 + name.length, depth + 1);
  }

  private followInArray(bytes: Buffer, arrayAt: number, depth: number): Value[] {
    const found: Value[] = [];
    for (let at = arrayAt + 4, type = bytes[at]; type !== 0; type = bytes[at]) {
      const valueAt = nameEnd(bytes, at + 1) + 1;
      const value = type === BsonType.object ? this.follow(bytes, type, valueAt, depth) : undefined;
      if (value !== undefined) found.push(value);
      at = valueAt + valueSize(bytes, type, valueAt);
    }
    return found;
  }
}
