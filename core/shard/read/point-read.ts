// The point read: a generic plan whose whole result comes from one call of the engine, with no operator above the scan.
// It ends before anything else can run, so it needs no `Query` to list it, pause it or kill it.
import type { Slice } from "../../../bindings/engine/scan.ts";
import { replyBytesOf } from "../../base/batch.ts";
import { MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import { NO_PARAMETERS } from "../../query/prepared/parameters.ts";
import type { Selection } from "../../query/query.ts";
import { type Context, hidesOrphans } from "../context.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import type { Envelope } from "../messages.ts";
import { reviewPlan } from "./plan-choice.ts";

/** Returns undefined, and leaves no trace, if the result may pass one of the two limits or the call does not finish. */
export function readPoint(
  context: Context,
  { ns, query, parameters = NO_PARAMETERS, operationId }: Envelope & Selection,
  most: number,
  maxBytes = MAX_DOCUMENT_BYTES,
): Slice | undefined {
  const { member, dataset, owned } = context;
  const prepared = member.plans.known(query.id, dataset.find(ns));
  const generic = prepared?.pointSink && prepared.genericPlan();
  const { skip, limit = generic?.findsOne ? most : Infinity } = query;
  if (!prepared || !generic || skip || limit > most || most === 0 || owned?.isOutdated) return undefined;
  const scan = prepared.openPointScan(dataset.view, generic, parameters);
  try {
    if (hidesOrphans(context, ns)) scan.shardFilter = owned?.filter;
    const slice = scan.run(limit);
    const { matches, documents } = slice;
    if (slice.doubts.length > 0 || !(scan.isDone || matches === query.limit)) return undefined;
    if (matches > 1 && replyBytesOf({ bytes: documents, count: matches }) > maxBytes) return undefined;
    const { plan } = generic;
    for (let i = 0; i < plan.scans.length; i++) (plan.scans[i].index as StoredIndex).runtime.uses++;
    member.activity.note(operationId, plan, scan.keysExamined, scan.documentsExamined);
    if (prepared.shape) reviewPlan(prepared.collection as Collection, prepared.shape, scan.keysExamined, matches);
    return slice;
  } finally {
    prepared.closeScan(scan);
  }
}
