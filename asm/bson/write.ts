import { Bytes } from "../base/bytes";
import { Field, fieldType, fieldValue, UNDEFINED, valueSize } from "./walk";

/** Answers with the offset that `endDocument` needs. */
export function beginDocument(out: Bytes): usize {
  out.push<u32>(0);
  return out.length - 4;
}

export function endDocument(out: Bytes, offset: usize): void {
  out.push<u8>(0);
  store<u32>(out.start + offset, (out.length - offset) as u32);
}

export function beginElement(out: Bytes, type: u32, name: usize, nameLength: usize): void {
  out.push<u8>(type as u8);
  out.append(name, nameLength);
  out.push<u8>(0);
}

/** An element with an empty name, for arrays that only our own decoder reads. */
export function beginItem(out: Bytes, type: u32): void {
  out.push<u16>(type as u16);
}

/** A missing value goes out as `undefined`. */
export function appendItem(out: Bytes, field: Field): void {
  beginItem(out, field == 0 ? UNDEFINED : fieldType(field));
  out.append(fieldValue(field), valueSize(fieldType(field), fieldValue(field)));
}
