// The members of each group's set, for `$addToSet`, in the order in which they came.
import { Bytes } from "../base/bytes";
import { release } from "../base/memory";
import { pairOf, WordMap } from "../base/word-map";
import { Kind, Scalar } from "../bson/scalar";
import { Field, fieldType, STRING } from "../bson/walk";
import { appendArrayElement, appendItem, beginDocument, endDocument, itemAt } from "../bson/write";
import { Share } from "../scan/gatherers";
import { ValueIds } from "./value-ids";

/** The first groups have a bit beside each value, which is far quicker than a pair in a hash table. */
const GROUPS_WITH_BITS: u32 = 32;
const PAIR_BYTES: usize = 36;
const LINK_BYTES: usize = 8;
/** A partial group takes this much of a set, and the rest follows in others. */
const PIECE_BYTES: usize = 1 << 20;
const ROOM = memory.data(32, 8);

/** One group's set, as a list of links. A link is named by the offset of its end, so zero is none. */
@unmanaged
export class MemberList {
  first: usize;
  last: usize;
  count: u32;
}

@unmanaged
export class Members {
  ids: ValueIds;
  /** By a value's id: a bit for each of the first groups that has it. */
  private bits: Bytes = new Bytes();
  private pairs: WordMap = new WordMap();
  /** For each member: the u32 next link, and an i32 that is a string's id, or the inverted offset of an item. */
  private links: Bytes = new Bytes();
  /** Values other than strings are kept for each group, since equal ones may differ in type. */
  private items: Bytes = new Bytes();

  constructor(private share: Share) {
    this.ids = new ValueIds(share, false);
  }

  /** Returns true if the group did not have the value yet. `link` must then follow. */
  @inline
  admit(group: u32, id: u32): bool {
    if (group >= GROUPS_WITH_BITS) return this.admitPair(pairOf(group, id));
    if ((id as usize) * 4 >= this.bits.length) this.bits.padTo((id + 1024) * 4);
    const bits = load<u32>(this.bits.start + id * 4);
    store<u32>(this.bits.start + id * 4, bits | (1 << group));
    return ((bits >> group) & 1) == 0;
  }

  link(list: MemberList, id: u32, value: Scalar): void {
    const offset = this.items.length;
    if (value.kind == Kind.Boxed && fieldType(value.boxed) == STRING) this.linkString(list, id);
    else {
      appendItem(this.items, value.toField(ROOM));
      this.share.add(this.items.length - offset);
      this.append(list, ~offset as i32);
    }
  }

  @inline
  linkString(list: MemberList, id: u32): void {
    this.append(list, id);
  }

  /** Writes members as an array, and takes them off the list: all of them, or only a piece. */
  take(out: Bytes, list: MemberList, isWhole: bool): void {
    const offset = beginDocument(out);
    for (let position = 0; list.count > 0 && (isWhole || out.length - offset < PIECE_BYTES); list.count--) {
      const link = this.links.start + list.first - LINK_BYTES;
      appendArrayElement(out, position++, this.valueAt(load<i32>(link, 4)));
      list.first = load<usize>(link);
    }
    endDocument(out, offset);
  }

  clear(): void {
    this.ids.clear();
    this.bits.clear();
    this.pairs.clear();
    this.links.clear();
    this.items.clear();
  }

  free(): void {
    this.ids.free();
    this.bits.free();
    this.pairs.free();
    this.links.free();
    this.items.free();
    release(this);
  }

  private admitPair(pair: u64): bool {
    if (this.pairs.get(pair) >= 0) return false;
    this.pairs.add(pair, 0);
    this.share.add(PAIR_BYTES);
    return true;
  }

  @inline
  private append(list: MemberList, reference: i32): void {
    const link = this.links.extend(LINK_BYTES);
    store<usize>(link, 0);
    store<i32>(link, reference, 4);
    if (list.count++ == 0) list.first = this.links.length;
    else store<usize>(this.links.start + list.last - LINK_BYTES, this.links.length);
    list.last = this.links.length;
    this.share.add(LINK_BYTES);
  }

  private valueAt(reference: i32): Field {
    return reference >= 0 ? this.ids.stringAt(reference) : itemAt(this.items.start + (~reference as usize));
  }
}
