// Keeps the k documents with the lowest sort keys, in a heap with the highest of them on top.
import { Bytes } from "../base/bytes";
import { compareBytes, release } from "../base/memory";
import { UNSURE } from "../bson/scalar";
import { ARRAY, DATE, DOUBLE, documentSize, Field, fieldType, fieldValue, INT32, INT64 } from "../bson/walk";
import { appendDirectedKey } from "../keys/key";
import { Share } from "./gatherers";
import { emitDocument, emitSortKey } from "./results";
import { SortField } from "./sort-key";

const FULL_BYTES: usize = 16 << 20;
const firstKey = new Bytes();

@unmanaged
class Candidate {
  recordId: u64 = 0;
  /** Ties go to the earlier document. */
  arrival: u64 = 0;
  keyLength: usize = 0;
  /** The first sort field, by `leadOf`. */
  lead: f64 = 0;
  isDate: bool = false;
  /** The key, then the document. */
  bytes: Bytes = new Bytes();

  isAfter(other: Candidate): bool {
    const order = compareBytes(this.bytes.start, this.keyLength, other.bytes.start, other.keyLength);
    return order > 0 || (order == 0 && this.arrival > other.arrival);
  }
}

@unmanaged
export class Top {
  private heap: Bytes = new Bytes();
  private share: Share = new Share(FULL_BYTES);
  private arrivals: u64 = 0;

  constructor(
    public limit: i32,
    public firstField: SortField,
  ) {}

  get isFull(): bool {
    return this.share.isFull;
  }

  private get count(): i32 {
    return (this.heap.length / 4) as i32;
  }

  /** Whether a document must beat the worst one to get in. */
  @inline
  get isAtLimit(): bool {
    return this.count >= this.limit;
  }

  /** The worst document's first sort field, by `leadOf`. */
  get worstLead(): f64 {
    return this.at(0).lead;
  }

  get worstIsDate(): bool {
    return this.at(0).isDate;
  }

  /** Works like `rulesOut`, for a first field of any type but an array. */
  rulesOutByKey(): bool {
    if (!this.isAtLimit) return false;
    const field = this.firstField.operand.resolve();
    const worst = this.at(0);
    if (fieldType(field) == ARRAY || fieldType(field) == UNSURE) return false;
    firstKey.length = 0;
    appendDirectedKey(firstKey, fieldType(field), fieldValue(field), this.firstField.descending);
    return compareBytes(firstKey.start, firstKey.length, worst.bytes.start, min(firstKey.length, worst.keyLength)) > 0;
  }

  /** Whether the located document's first sort field is enough to rule it out, so that it needs no key. */
  @inline
  rulesOut(): bool {
    if (!this.isAtLimit) return false;
    const field = this.firstField.operand.resolve();
    const worst = this.at(0);
    return this.leadOf(field) > worst.lead && worst.isDate == (fieldType(field) == DATE);
  }

  offer(key: Bytes, document: usize, recordId: u64): void {
    if (this.count < this.limit) {
      this.heap.push<usize>(changetype<usize>(new Candidate()));
      this.fill(this.at(this.count - 1), key, document, recordId);
      this.siftUp(this.count - 1);
    } else if (compareBytes(key.start, key.length, this.at(0).bytes.start, this.at(0).keyLength) < 0) {
      this.fill(this.at(0), key, document, recordId);
      this.siftDown(this.count);
    }
  }

  /** Puts out what it holds, in order, and starts afresh. */
  drain(): void {
    for (let size = this.count - 1; size > 0; size--) {
      this.swap(0, size);
      this.siftDown(size);
    }
    for (let i = 0; i < this.count; i++) {
      const candidate = this.at(i);
      emitDocument(candidate.bytes.start + candidate.keyLength, candidate.recordId);
      emitSortKey(candidate.bytes.start, candidate.keyLength);
    }
    this.empty();
  }

  free(): void {
    this.empty();
    this.heap.free();
    this.share.free();
    release(this);
  }

  private empty(): void {
    for (let i = 0; i < this.count; i++) {
      this.at(i).bytes.free();
      release(this.at(i));
    }
    this.heap.length = 0;
    this.share.clear();
  }

  private fill(candidate: Candidate, key: Bytes, document: usize, recordId: u64): void {
    const capacity = candidate.bytes.capacity;
    const field = this.firstField.operand.resolve();
    candidate.lead = this.leadOf(field);
    candidate.isDate = fieldType(field) == DATE;
    candidate.recordId = recordId;
    candidate.arrival = this.arrivals++;
    candidate.keyLength = key.length;
    candidate.bytes.assign(key.start, key.length);
    candidate.bytes.append(document, documentSize(document));
    this.share.add(candidate.bytes.capacity - capacity);
  }

  /** A number or a date as a double that rises in sort order. Anything else is NaN, which compares with nothing. */
  @inline
  private leadOf(field: Field): f64 {
    const type = fieldType(field);
    const value = fieldValue(field);
    let lead = f64.NaN;
    if (type == INT32) lead = load<i32>(value) as f64;
    else if (type == DOUBLE) lead = load<f64>(value);
    else if (type == DATE || type == INT64) lead = load<i64>(value) as f64;
    return this.firstField.descending ? -lead : lead;
  }

  private at(index: i32): Candidate {
    return changetype<Candidate>(load<usize>(this.heap.start + (index as usize) * 4));
  }

  private swap(first: i32, second: i32): void {
    const moved = this.at(first);
    store<usize>(this.heap.start + (first as usize) * 4, changetype<usize>(this.at(second)));
    store<usize>(this.heap.start + (second as usize) * 4, changetype<usize>(moved));
  }

  private siftUp(start: i32): void {
    for (let child = start; child > 0 && this.at(child).isAfter(this.at((child - 1) >> 1)); child = (child - 1) >> 1) {
      this.swap(child, (child - 1) >> 1);
    }
  }

  private siftDown(size: i32): void {
    for (let parent = 0, child = 1; child < size; parent = child, child = child * 2 + 1) {
      if (child + 1 < size && this.at(child + 1).isAfter(this.at(child))) child++;
      if (!this.at(child).isAfter(this.at(parent))) return;
      this.swap(parent, child);
    }
  }
}
