// Made-up events in the form of Bluesky's public stream, of about 430 bytes each.
import { inBatches, Random } from "../common/random.ts";

export interface StreamEvent {
  _id: number;
  did: string;
  time_us: number;
  kind: "commit" | "identity" | "account";
  commit?: { rev: string; operation: string; collection: string; rkey: string; record?: object; cid?: string };
  identity?: object;
  account?: object;
}

/** New values for the fields that the questions read. They apply to the event only if it is a commit. */
export interface Change {
  _id: number;
  did: string;
  time_us: number;
  collection: string;
}

export const POST = "app.bsky.feed.post";
export const REPOST = "app.bsky.feed.repost";
export const LIKE = "app.bsky.feed.like";

/** How many of a thousand commits each collection has. */
const SHARES: Record<string, number> = {
  [LIKE]: 440,
  "app.bsky.graph.follow": 330,
  [POST]: 95,
  [REPOST]: 62,
  "app.bsky.graph.block": 20,
  "app.bsky.actor.profile": 14,
  "app.bsky.graph.listitem": 11,
  "app.bsky.graph.listblock": 7,
  "app.bsky.graph.starterpack": 6,
  "app.bsky.feed.threadgate": 5,
  "app.bsky.feed.postgate": 3,
  "app.bsky.graph.list": 3,
  "chat.bsky.actor.declaration": 2,
  "app.bsky.feed.generator": 1,
  "app.bsky.labeler.service": 1,
};
const COLLECTIONS = Object.entries(SHARES).flatMap(([name, share]) => Array<string>(share).fill(name));
const START_US = Date.UTC(2024, 10, 21, 16) * 1000;
const DAY_US = 86_400_000_000;

/** A day of events, in the order of time. A few users make many of them. */
export class EventStream {
  readonly count: number;

  constructor(count: number) {
    this.count = count;
  }

  events(): Generator<StreamEvent[]> {
    const random = new Random(1);
    return inBatches(this.count, (id) => this.event(id, random));
  }

  /** Returns changes to one event in a hundred, each to another event. */
  changes(seed: number): Change[] {
    const random = new Random(1000 + seed);
    const ids = new Set<number>();
    while (ids.size < this.count / 100) ids.add(random.below(this.count));
    return [...ids].map((_id) => ({
      _id,
      did: this.user(random),
      time_us: START_US + random.below(DAY_US),
      collection: random.pick(COLLECTIONS),
    }));
  }

  private user(random: Random): string {
    return `did:plc:${new Random(random.skewed(this.count * 0.3)).token(24)}`;
  }

  private event(_id: number, random: Random): StreamEvent {
    const did = this.user(random);
    const time_us = START_US + Math.floor(((_id + random.next()) / this.count) * DAY_US);
    const time = new Date(time_us / 1000).toISOString();
    const head = { _id, did, time_us };
    if (random.chance(0.015))
      return { ...head, kind: "identity", identity: { did, handle: `${random.token(9)}.bsky.social`, seq: _id, time } };
    if (random.chance(0.015)) return { ...head, kind: "account", account: { active: true, did, seq: _id, time } };
    const collection = random.pick(COLLECTIONS);
    const operation = random.chance(0.95) ? "create" : random.pick(["delete", "delete", "update"]);
    const commit = { rev: random.token(13), operation, collection, rkey: random.token(13) };
    if (operation === "delete") return { ...head, kind: "commit", commit };
    const record = { type: collection, createdAt: time, ...this.content(collection, random) };
    return { ...head, kind: "commit", commit: { ...commit, record, cid: `bafyrei${random.token(52)}` } };
  }

  private content(collection: string, random: Random): object {
    if (collection === POST) return { langs: [random.pick(["en", "en", "ja", "pt"])], text: random.sentence(14) };
    if (collection !== LIKE && collection !== REPOST) return { account: this.user(random) };
    return { subject: { uri: `at://${this.user(random)}/${POST}/${random.token(13)}` } };
  }
}
