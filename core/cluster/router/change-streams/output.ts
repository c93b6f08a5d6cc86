// From events to the bytes that a client gets: the looked-up document, the user's stages, and the splitting of large
// events.

import { encode, encodedSize } from "../../../base/encode.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, doc, isDoc, MAX_DOCUMENT_BYTES, type Value } from "../../../base/values.ts";
import { makeCollator } from "../../../query/collation/collator.ts";
import { drain, type Pipeline, parsePipeline, runPipeline, sourceOf } from "../../../query/pipeline/pipeline.ts";
import { repliesOf } from "../../../query/rows/pager.ts";
import { databaseOf } from "../../config/namespace.ts";
import type { Aggregation } from "../aggregation.ts";
import { RouterEnvironment } from "../environment.ts";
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

const SPLIT_STAGE = "$changeStreamSplitLargeEvent";
const ALLOWED_STAGES = new Set("$match $project $addFields $set $unset $replaceRoot $replaceWith $redact".split(" "));
/** What a fragment may hold beside its token and `splitEvent`. */
const FRAGMENT_BYTES = MAX_DOCUMENT_BYTES - 2048;
/** As in MongoDB, an event has some room for its own fields around a document of the largest size. */
const MAX_EVENT_BYTES = MAX_DOCUMENT_BYTES + 16 * 1024;

/** The stages that follow `$changeStream`. */
export class EventEncoder {
  private readonly pipeline: Pipeline;
  private readonly splits: boolean;
  private readonly environment: RouterEnvironment;

  constructor(services: QueryServices, operation: Operation, ns: string, aggregation: Aggregation) {
    const { collation = SIMPLE_COLLATION, variables } = aggregation;
    const specs = aggregation.pipeline.slice(1);
    this.splits = takeSplitStage(specs);
    const context = { collator: makeCollator(collation), variables };
    this.pipeline = parsePipeline(specs, context);
    for (const [name] of specs.flatMap((spec) => [...spec])) {
      if (!ALLOWED_STAGES.has(name)) fail("IllegalOperation", `${name} is not permitted in a $changeStream pipeline`);
    }
    if (this.pipeline.stages.some(({ position }) => position === "first")) {
      fail(17313, "$match with $text is only allowed as the first pipeline stage");
    }
    const settings = { ns, db: databaseOf(ns), collation, allowDiskUse: false, variables };
    this.environment = new RouterEnvironment(services, operation, settings);
  }

  async encode(events: readonly ChangeEvent[]): Promise<EncodedEvent[]> {
    const shaped = this.pipeline.stages.length > 0 ? await this.shape(events) : events;
    return shaped.flatMap((event) => {
      const bytes = encode(event.fields);
      if (this.splits && bytes.length > MAX_DOCUMENT_BYTES) return split(event);
      return checkSize({ token: event.token, bytes }, `. End the pipeline with ${SPLIT_STAGE}`);
    });
  }

  private async shape(events: readonly ChangeEvent[]): Promise<ChangeEvent[]> {
    const input = sourceOf(events.map(({ fields }) => fields));
    const results = await drain(runPipeline(this.pipeline, input, this.environment));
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

/** Whether the stages ended with the one that splits. It is taken off. */
function takeSplitStage(specs: Doc[]): boolean {
  const at = specs.findIndex((spec) => spec.size === 1 && spec.has(SPLIT_STAGE));
  if (at < 0) return false;
  const operand = specs[at].get(SPLIT_STAGE);
  if (!isDoc(operand) || operand.size > 0) fail(7182800, `${SPLIT_STAGE} spec should be an empty object`);
  if (at < specs.length - 1) fail(7182802, `${SPLIT_STAGE} must be the last stage in the pipeline`);
  specs.pop();
  return true;
}

function checkSize(event: EncodedEvent, remedy = ""): EncodedEvent {
  const size = event.bytes.length;
  if (size <= MAX_EVENT_BYTES) return event;
  return fail("BSONObjectTooLarge", `A change event of ${size} bytes is over the limit of 16 MB${remedy}`);
}

/** Deals the top-level fields out in order. */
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
  const source = repliesOf(await find(services, operation, ns, { filter, collation, limit: 1, batchSize: 1 }));
  try {
    const found = await source.next(1, MAX_DOCUMENT_BYTES);
    fields.set("fullDocument", found.documents()[0] ?? null);
    return found.bytes.length;
  } finally {
    source.close();
  }
}
