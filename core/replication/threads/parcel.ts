// Requests and answers in a form that survives `postMessage`, which would strip values of their classes, and copy the
// whole of the memory that a Buffer is a view of.

import { asBuffer, decodeValue } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { DatabaseError, toDatabaseError } from "../../base/errors.ts";
import { KeyedArray } from "../../base/irregular.ts";
import { type Doc, Parameter, typeOf, type Value } from "../../base/values.ts";
import { ScriptsNotLoaded } from "../../query/javascript/session.ts";

type Primitive = undefined | null | boolean | number | bigint | string;

export type Parcel =
  | Primitive
  | Uint8Array
  | ["array", Parcel[]]
  | ["map" | "object", [string, Parcel][]]
  | ["value", type: number, bytes: string]
  | ["parameter", index: number, isDocument: boolean]
  | ["scriptsNotLoaded", operator: string]
  | ["error", code: number, message: string, info: Parcel, labels: string[]];

const writer = new BsonWriter();

/** Adds the memory that can be handed over, and need not be copied again, to `transfers`. */
export function pack(thing: unknown, transfers: ArrayBuffer[]): Parcel {
  if (typeof thing !== "object" || thing === null) return thing as Primitive;
  if (thing instanceof Uint8Array) {
    const copy = new Uint8Array(thing);
    transfers.push(copy.buffer);
    return copy;
  }
  if (Array.isArray(thing) && !(thing instanceof KeyedArray))
    return ["array", thing.map((item) => pack(item, transfers))];
  if (thing instanceof Parameter) return ["parameter", thing.index, thing.isDocument];
  if (thing instanceof ScriptsNotLoaded) return ["scriptsNotLoaded", thing.operator];
  if (thing instanceof Error) {
    const { code, message, info, labels } = toDatabaseError(thing);
    return ["error", code, message, pack(info, transfers), labels];
  }
  const isMap = thing instanceof Map;
  if (isMap || Object.getPrototypeOf(thing) === Object.prototype) {
    const entries: [string, unknown][] = isMap ? [...thing] : Object.entries(thing);
    return [isMap ? "map" : "object", entries.map(([name, field]) => [name, pack(field, transfers)])];
  }
  const type = typeOf(thing as Value);
  writer.reset().value(type, thing as Value);
  return ["value", type, writer.view().toString("latin1")];
}

export function unpack(parcel: Parcel): unknown {
  if (parcel instanceof Uint8Array) return asBuffer(parcel);
  if (!Array.isArray(parcel)) return parcel;
  switch (parcel[0]) {
    case "array":
      return parcel[1].map(unpack);
    case "value":
      return decodeValue(Buffer.from(parcel[2], "latin1"), parcel[1], 0);
    case "parameter":
      return new Parameter(parcel[1], parcel[2]);
    case "scriptsNotLoaded":
      return new ScriptsNotLoaded(parcel[1]);
    case "error":
      return new DatabaseError(parcel[1], parcel[2], { info: unpack(parcel[3]) as Doc | undefined, labels: parcel[4] });
    default: {
      const entries = parcel[1].map(([name, field]): [string, unknown] => [name, unpack(field)]);
      return parcel[0] === "map" ? new Map(entries) : Object.fromEntries(entries);
    }
  }
}
