// What a slice of a scan hands to the host: documents in the output, and a record id and maybe a sort key for each.
import { Bytes } from "../base/bytes";
import { documentSize } from "../bson/walk";
import { output } from "../exchange";

/** As f64. A negative one marks a doubtful document, which is put out for the host to judge. */
const recordIds = new Bytes();
/** Each after its u32 length. Doubtful documents have none. */
const sortKeys = new Bytes();

export let doubtCount = 0;

export function clearResults(): void {
  doubtCount = 0;
  output.clear();
  recordIds.clear();
  sortKeys.clear();
}

export function emitRecordId(recordId: u64): void {
  recordIds.push<f64>(recordId as i64 as f64);
}

export function emitDocument(document: usize, recordId: u64): void {
  output.append(document, documentSize(document));
  emitRecordId(recordId);
}

/** Marks the document that was put out last as doubtful. */
export function emitDoubt(recordId: u64): void {
  doubtCount++;
  emitRecordId(-recordId);
}

export function emitSortKey(key: usize, length: usize): void {
  sortKeys.push<u32>(length as u32);
  sortKeys.append(key, length);
}

export function resultCount(): usize {
  return recordIds.length / 8;
}

/** The start and the length of the documents, the record ids and the sort keys. The host reads them without a call. */
const places = memory.data(6 * sizeof<f64>(), sizeof<f64>());

export function resultPlaces(): usize {
  return places;
}

export function publishResults(): void {
  publish(0, output);
  publish(1, recordIds);
  publish(2, sortKeys);
}

function publish(index: usize, bytes: Bytes): void {
  const at = places + index * 2 * sizeof<f64>();
  store<f64>(at, bytes.start as f64);
  store<f64>(at, bytes.length as f64, sizeof<f64>());
}
