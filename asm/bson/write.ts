import { Bytes } from "../base/bytes";
import { Kind, SCALAR_BYTES, Scalar } from "./scalar";
import { documentSize, Field, fieldOf, fieldType, fieldValue, valueSize } from "./walk";

/** Returns the offset that `endDocument` needs. */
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

export function beginArrayElement(out: Bytes, type: u32, position: u32): void {
  out.push<u8>(type as u8);
  appendDigits(out, position);
  out.push<u8>(0);
}

export function appendDigits(out: Bytes, number: u32): void {
  if (number >= 10) appendDigits(out, number / 10);
  out.push<u8>((0x30 + (number % 10)) as u8);
}

export function appendValue(out: Bytes, field: Field): void {
  out.append(fieldValue(field), valueSize(fieldType(field), fieldValue(field)));
}

export function appendField(out: Bytes, name: usize, nameLength: usize, field: Field): void {
  beginElement(out, fieldType(field), name, nameLength);
  appendValue(out, field);
}

export function appendArrayElement(out: Bytes, position: u32, field: Field): void {
  beginArrayElement(out, fieldType(field), position);
  appendValue(out, field);
}

/** An item is a value that is kept for later: its type in a byte, and its bytes. */
export function appendItem(out: Bytes, field: Field): void {
  out.push<u8>(fieldType(field) as u8);
  appendValue(out, field);
}

export function itemAt(item: usize): Field {
  return fieldOf(load<u8>(item), item + 1);
}

export function nextItem(item: usize): usize {
  return item + 1 + valueSize(load<u8>(item), item + 1);
}

/** Keeps a value for later, in a form that is quicker than an item. Only the document has to outlast this call. */
export function saveScalar(out: Bytes, value: Scalar, document: usize): void {
  changetype<Scalar>(out.extend(SCALAR_BYTES)).copy(value);
  if (needsCopy(value, document)) appendValue(out, value.boxed);
}

/** Returns where the saved value ends. */
export function restoreScalar(saved: usize, into: Scalar, document: usize): usize {
  const end = saved + SCALAR_BYTES;
  into.copy(changetype<Scalar>(saved));
  if (!needsCopy(into, document)) return end;
  const type = fieldType(into.boxed);
  into.setBoxed(fieldOf(type, end));
  return end + valueSize(type, end);
}

/** An address below the document's wraps around to a large offset. */
function needsCopy(value: Scalar, document: usize): bool {
  return value.kind == Kind.Boxed && fieldValue(value.boxed) - document >= documentSize(document);
}
