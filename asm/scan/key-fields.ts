// Makes a document of some fields of an index entry, so that a query which reads only those needs no record.
import { Bytes } from "../base/bytes";
import { invertBytes } from "../base/memory";
import { List, lengthOf, Program } from "../base/program";
import { spanLength, spanStart } from "../base/span";
import { Field, fieldType, fieldValue, findField, MISSING, NULL, OBJECT, valueSize } from "../bson/walk";
import { beginDocument, beginElement, endDocument } from "../bson/write";
import { afterKey } from "../keys/length";
import { restoreValue } from "../keys/restore";
import { Cursor } from "../tree/cursor";
import { RECORD_ID_BYTES } from "../tree/tree";

const MAX_FIELDS = 32;
/** Where the key of each field of the present entry starts, and where the last ends. */
const STARTS = memory.data((MAX_FIELDS + 1) * 4, 4);
const restored = new Bytes();
const inverted = new Bytes();

/** A field of the document: one of the index's, or an object that has some of them below it. */
@unmanaged
class Member {
  name: usize;
  /** The field's position in the index, if it has no members. */
  position: i32;
  members: List<Member>;
}

@unmanaged
export class KeyFields {
  /** Whether a missing field may show as null, as it does in a key. */
  private takesMissingAsNull: bool;
  /** How many fields the index has, and how many of its leading ones must be measured to find the members. */
  private width: i32;
  private measured: i32;
  /** A bit for each field. */
  private descending: u32;
  private members: List<Member>;

  static read(program: Program): KeyFields {
    const fields = changetype<KeyFields>(program.allocate(offsetof<KeyFields>()));
    fields.takesMissingAsNull = program.flag();
    fields.width = program.integer();
    fields.descending = program.integer();
    fields.members = fields.readMembers(program);
    return fields;
  }

  /** A document of the index entry's values, or zero if the record must be read for them. */
  restore(cursor: Cursor, isUnique: bool): usize {
    const value = cursor.value();
    if (this.measured > 0 && spanLength(value) == (isUnique ? RECORD_ID_BYTES : 0)) return 0;
    const key = cursor.key();
    store<usize>(STARTS, spanStart(key));
    for (let i = 0; i < this.measured; i++) {
      store<usize>(STARTS + i * 4, afterKey(startOf(i), spanStart(key) + spanLength(key), this.flipOf(i)), 4);
    }
    restored.length = 0;
    const types = spanStart(value) + spanLength(value) - (this.width as usize);
    return this.restoreObject(this.members, types) ? restored.start : 0;
  }

  /** What stands for the record where `restore` gave nothing. */
  extract(document: usize): usize {
    if (!this.takesMissingAsNull) return document;
    restored.length = 0;
    extractObject(this.members, document);
    return restored.start;
  }

  private readMembers(program: Program): List<Member> {
    const members = List.of<Member>(program, program.integer());
    for (let i = 0; i < members.length; i++) {
      const member = changetype<Member>(program.allocate(offsetof<Member>()));
      member.name = program.text();
      member.position = program.integer();
      member.members = this.readMembers(program);
      this.measured = max(this.measured, member.position + 1);
      members.set(i, member);
    }
    return members;
  }

  private flipOf(position: i32): u8 {
    return (this.descending >> position) & 1 ? 0xff : 0;
  }

  private restoreObject(members: List<Member>, types: usize): bool {
    const offset = beginDocument(restored);
    for (let i = 0; i < members.length; i++) {
      const member = members.at(i);
      const type = member.members.length > 0 ? OBJECT : (load<u8>(types + (member.position as usize)) as u32);
      if (type == 0 || (type == NULL && !this.takesMissingAsNull)) return false;
      beginElement(restored, type, member.name, lengthOf(member.name));
      if (member.members.length == 0) restoreValue(restored, type, this.ascendingKeyOf(member.position));
      else if (!this.restoreObject(member.members, types)) return false;
    }
    endDocument(restored, offset);
    return true;
  }

  private ascendingKeyOf(position: i32): usize {
    if (this.flipOf(position) == 0) return startOf(position);
    inverted.assign(startOf(position), startOf(position + 1) - startOf(position));
    invertBytes(inverted.start, inverted.end);
    return inverted.start;
  }
}

function startOf(position: i32): usize {
  return load<usize>(STARTS + position * 4);
}

/** Appends what `restoreObject` would, with null for each field that is missing. `object` is zero if it is missing too. */
function extractObject(members: List<Member>, object: usize): void {
  const offset = beginDocument(restored);
  for (let i = 0; i < members.length; i++) {
    const member = members.at(i);
    const field: Field = object == 0 ? 0 : findField(object, member.name, lengthOf(member.name));
    const type = fieldType(field);
    const isObject = member.members.length > 0;
    beginElement(restored, isObject ? OBJECT : type == MISSING ? NULL : type, member.name, lengthOf(member.name));
    if (isObject) extractObject(member.members, type == OBJECT ? fieldValue(field) : 0);
    else if (type != MISSING) restored.append(fieldValue(field), valueSize(type, fieldValue(field)));
  }
  endDocument(restored, offset);
}
