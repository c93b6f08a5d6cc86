import type { Document } from "bson";
import { onTestFinished } from "vitest";
import type { ChangeStreamOptions } from "../../../core/doors/index.ts";

export interface Events {
  readonly resumeToken: unknown;
  next(): Promise<Document>;
  tryNext(): Promise<Document | null>;
  close(): Promise<void>;
}

interface Watchable {
  watch(pipeline?: Document[], options?: ChangeStreamOptions): Events;
}

/** A stream that waits only briefly, and is closed when the test ends. It opens with its first read. */
export function streamOf(target: Watchable, options: ChangeStreamOptions = {}, pipeline: Document[] = []): Events {
  const stream = target.watch(pipeline, { maxAwaitTimeMS: 1, ...options });
  onTestFinished(() => stream.close());
  return stream;
}

/** The same, open at the present. */
export async function watch(target: Watchable, options?: ChangeStreamOptions, pipeline?: Document[]): Promise<Events> {
  const stream = streamOf(target, options, pipeline);
  if (await stream.tryNext()) throw new Error("A new stream had an event");
  return stream;
}

/** The events so far, up to an invalidate. */
export async function drain(stream: Events): Promise<Document[]> {
  const events: Document[] = [];
  for (let event = await stream.tryNext(); event; event = await stream.tryNext()) {
    events.push(event);
    if (event.operationType === "invalidate") break;
  }
  return events;
}

/** Each event's type, with its document's `_id` or else its collection. */
export function brief(events: Document[]): string[] {
  return events.map(({ operationType, documentKey, ns }) =>
    `${operationType} ${documentKey?._id ?? ns?.coll ?? ""}`.trim(),
  );
}
