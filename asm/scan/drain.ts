// Taking out what a scan's sink has gathered.
import { Bytes } from "../base/bytes";
import { output } from "../exchange";
import { trimHostCalls } from "../expression/host-call";
import { SinkKind } from "../shared";
import { clearResults, emitDocument, emitRecordId, publishResults } from "./results";
import { Scan } from "./scan";
import { chargeTest, takeTestWork, testWork } from "./work";

/** One call puts out this many bytes of groups, or does this much work to rank them. */
const TAKEN_BYTES: usize = 256 << 10;
const RANKED_WORK = 20_000;
const RANKED_BYTES_PER_WORK: usize = 64;
const group = new Bytes();

/** Puts out the top documents, or closes the run of index entries. */
export function drainScan(scan: Scan): void {
  const sink = scan.sink;
  clearResults();
  if (sink.kind == SinkKind.top) sink.top.drain();
  if (sink.kind == SinkKind.index) sink.run.close();
  publishResults();
}

export function canFinishGroups(scan: Scan): bool {
  return scan.sink.groups.canFinish;
}

/** Puts out some groups, and returns whether there are more. The scan must not go on until all are out. */
export function takeGroups(scan: Scan, isPartial: bool): bool {
  const groups = scan.sink.groups;
  clearResults();
  while (groups.hasNext && output.length < TAKEN_BYTES) {
    emitRecordId(groups.next + 1);
    groups.appendNext(output, isPartial);
  }
  publishResults();
  return groups.hasNext;
}

/** Works like `takeGroups`, but finished groups go into another scan's sink, and only those that it refuses are put out. */
export function rankGroups(scan: Scan, ranking: Scan): bool {
  const groups = scan.sink.groups;
  clearResults();
  takeTestWork();
  trimHostCalls();
  while (groups.hasNext && testWork < RANKED_WORK && !ranking.sink.isFull) {
    const recordId = groups.next + 1;
    group.clear();
    groups.appendNext(group, false);
    chargeTest(1 + ((group.length / RANKED_BYTES_PER_WORK) as i32));
    if (!ranking.offer(group.start, recordId)) emitDocument(group.start, recordId);
  }
  ranking.noteState();
  publishResults();
  return groups.hasNext;
}
