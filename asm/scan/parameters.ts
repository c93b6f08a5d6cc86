// The constants of one run of a prepared scan, and the keys that are made of them.
import { Bytes } from "../base/bytes";
import { List, lengthOf, Program } from "../base/program";
import { Field, fieldOf, fieldType, fieldValue, valueSize } from "../bson/walk";
import { hashField } from "../keys/hash";
import { appendDirectedKey } from "../keys/key";
import { appendInt64 } from "../keys/number";
import { KeyForm } from "../shared";

/** A binary value has its length and its subtype before its bytes. */
const BINARY_DATA_OFFSET: usize = 5;
const fields = new Bytes();

/**
 * Reads at most `count` parameters, and answers with where they end. Each is its type in a byte and its BSON value. They
 * last as long as those bytes.
 */
export function readParameters(start: usize, end: usize, count: i32): usize {
  let at = start;
  fields.length = 0;
  for (let i = 0; i < count && at < end; i++) {
    const type = load<u8>(at) as u32;
    fields.push<Field>(fieldOf(type, at + 1));
    at += 1 + valueSize(type, at + 1);
  }
  return at;
}

export function parameterAt(index: i32): Field {
  assert((index as usize) * 8 < fields.length, "a parameter is missing");
  return load<Field>(fields.start + (index as usize) * 8);
}

/** Starts a text, in the form that a program has them. Returns its offset, for `endText`. */
export function beginText(out: Bytes): usize {
  out.push<u32>(0);
  return out.length;
}

export function endText(out: Bytes, offset: usize): void {
  store<u32>(out.start + offset - 4, (out.length - offset) as u32);
}

/** A piece of a key: fixed bytes, or the key of a parameter. */
@unmanaged
class KeyPart {
  /** Zero for a parameter. */
  text: usize;
  parameter: i32;
  form: KeyForm;
}

export type KeyTemplate = List<KeyPart>;

export function readKeyTemplate(program: Program): KeyTemplate {
  const parts = List.of<KeyPart>(program, program.integer());
  for (let i = 0; i < parts.length; i++) {
    const part = changetype<KeyPart>(program.allocate(offsetof<KeyPart>()));
    if (program.flag()) {
      part.parameter = program.integer();
      part.form = program.integer() as KeyForm;
    } else {
      part.text = program.text();
    }
    parts.set(i, part);
  }
  return parts;
}

export function appendBoundKey(out: Bytes, template: KeyTemplate): void {
  for (let i = 0; i < template.length; i++) {
    const part = template.at(i);
    if (part.text != 0) {
      out.append(part.text, lengthOf(part.text));
      continue;
    }
    const field = parameterAt(part.parameter);
    const value = fieldValue(field);
    if (part.form == KeyForm.hashed) appendInt64(out, hashField(field));
    else if (part.form == KeyForm.verbatim) out.append(value + BINARY_DATA_OFFSET, load<u32>(value));
    else appendDirectedKey(out, fieldType(field), value, part.form == KeyForm.descending);
  }
}
