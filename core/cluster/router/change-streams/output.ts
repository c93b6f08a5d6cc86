// From events to the bytes that a client gets: the looked-up document, the user's stages, and the splitting of large
// events.

import { encode, encodedSize } from "../../../base/encode.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, doc, isDoc, MAX_DOCUMENT_BYTES, type Value } from "../../../base/values.ts";
import { makeCollator } from "../../../query/collation/collator.ts";
import { compilePipeline } from "../../../query/pipeline/compile.ts";
import type { Runner } from "../../../query/pipeline/definition.ts";
import { localEnvironment, type PipelineEnvironment } from "../../../query/pipeline/environment.ts";
import { optimize } from "../../../query/pipeline/optimize.ts";
import { checkPositions } from "../../../query/pipeline/parse.ts";
import { drain, sourceOf } from "../../../query/pipeline/source.ts";
import type { Pipeline } from "../../../query/pipeline/stage.ts";
import { SPLIT_EVENTS } from "../../../query/pipeline/stages/sources.ts";
import { parseQuery } from "../../../query/query.ts";
import { repliesOf } from "../../../query/rows/pager.ts";
import { databaseOf } from "../../config/namespace.ts";
import type { Aggregation } from "../aggregation.ts";
import type { Operation } from "../operation.ts";
import { find } from "../reads.ts";
import type { QueryServices } from "../services.ts";
import { SIMPLE_COLLATION } from "../views.ts";
import type { ChangeEvent } from "./events.ts";
import { fragmentToken, tokenDocument } from "./token.ts";

export interface EncodedEvent {
  readonly token: string;
  readonly bytes: Buffer;
}

const ALLOWED_STAGES = new Set("$match $project $addFields $set $unset $replaceRoot $replaceWith $redact".split(" "));
/** A fragment may hold this much beside its token and `splitEvent`. */
const FRAGMENT_BYTES = MAX_DOCUMENT_BYTES - 2048;
/** As in MongoDB, an event has some room for its own fields around a document of the largest size. */
const MAX_EVENT_BYTES = MAX_DOCUMENT_BYTES + 16 * 1024;

/** Runs the stages that follow `$changeStream`, and encodes their events. */
export class EventEncoder {
  private readonly run: Runner | undefined;
  private readonly splits: boolean;
  private readonly environment: PipelineEnvironment;

  constructor(services: QueryServices, operation: Operation, ns: string, aggregation: Aggregation) {
    const { collation, variables } = aggregation;
    this.splits = endsWithSplit(aggregation.pipeline);
    const stages = aggregation.pipeline.slice(1, this.splits ? -1 : undefined);
    checkPositions(stages);
    const run = compilePipeline(optimize(stages), { collator: makeCollator(collation), variables });
    this.run = stages.length > 0 ? run : undefined;
    const other = stages.find(({ name }) => !ALLOWED_STAGES.has(name));
    if (other) fail("IllegalOperation", `${other.name} is not permitted in a $changeStream pipeline`);
    checkPositions(aggregation.pipeline);
    const settings = { db: databaseOf(ns), disk: services.disk, allowDiskUse: false };
    this.environment = localEnvironment({ ...settings, checkInterrupt: () => operation.checkInterrupt() });
  }

  async encode(events: readonly ChangeEvent[]): Promise<EncodedEvent[]> {
    const shaped = this.run ? await this.shape(events, this.run) : events;
    return shaped.flatMap((event) => {
      const bytes = encode(event.fields);
      if (this.splits && bytes.length > MAX_DOCUMENT_BYTES) return split(event);
      return checkSize({ token: event.token, bytes }, `. End the pipeline with ${SPLIT_EVENTS}`);
    });
  }

  private async shape(events: readonly ChangeEvent[], run: Runner): Promise<ChangeEvent[]> {
    const input = sourceOf(events.map(({ fields }) => fields));
    const results = await drain(run(input, this.environment));
    const unused = new Set<Value | undefined>(events.map(({ token }) => token));
    return results.map((fields) => {
      const id = fields.get("_id");
      const token = isDoc(id) && id.size === 1 ? id.get("_data") : undefined;
      if (unused.delete(token)) return { token: token as string, fields };
      const found = formatValue(id);
      const problem = `A change stream's pipeline must keep each event's _id, its resume token: found ${found}`;
      return fail("ChangeStreamFatalError", problem, { labels: ["NonResumableChangeStreamError"] });
    });
  }
}

function endsWithSplit(pipeline: Pipeline): boolean {
  const at = pipeline.findIndex(({ name }) => name === SPLIT_EVENTS);
  if (at >= 0 && at < pipeline.length - 1) fail(7182802, `${SPLIT_EVENTS} must be the last stage in the pipeline`);
  return at >= 0;
}

function checkSize(event: EncodedEvent, remedy = ""): EncodedEvent {
  const size = event.bytes.length;
  if (size <= MAX_EVENT_BYTES) return event;
  return fail("BSONObjectTooLarge", `A change event of ${size} bytes is over the limit of 16 MB${remedy}`);
}

/** Splits an event into fragments, with its top-level fields in order. */
function split({ token: whole, fields }: ChangeEvent): EncodedEvent[] {
  const parts: [string, Value][][] = [];
  let room = 0;
  for (const field of fields) {
    if (field[0] === "_id") continue;
    const size = encodedSize(new Map([field]));
    if (size > room) [parts[parts.length], room] = [[], FRAGMENT_BYTES];
    parts[parts.length - 1].push(field);
    room -= size;
  }
  return parts.map((part, at) => {
    const token = fragmentToken(whole, at);
    const head = doc({ _id: tokenDocument(token), splitEvent: { fragment: at + 1, of: parts.length } });
    return checkSize({ token, bytes: encode(new Map([...head, ...part])) });
  });
}

/** Gives an update event the document as it is now, or null. Returns its size. */
export async function lookUpDocument(
  services: QueryServices,
  operation: Operation,
  { fields }: ChangeEvent,
): Promise<number> {
  const ns = [...(fields.get("ns") as Doc).values()].join(".");
  fields.set("fullDocument", null);
  if (services.router.views.get(ns)) return 0;
  const key = fields.get("documentKey") as Doc;
  const filter = new Map(Array.from(key, ([path, value]) => [path, new Map([["$eq", value]])]));
  // A shard key compares without the collection's collation, and a lone `_id` with it, as its index does.
  const collation = key.size > 1 ? SIMPLE_COLLATION : undefined;
  const source = repliesOf(
    await find(services, operation, ns, { query: parseQuery({ filter, collation, limit: 1 }), batchSize: 1 }),
  );
  try {
    const found = await source.next(1, MAX_DOCUMENT_BYTES);
    fields.set("fullDocument", found.documents()[0] ?? null);
    return found.bytes.length;
  } finally {
    source.close();
  }
}
