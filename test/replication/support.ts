import type { Document } from "bson";
import { onTestFinished } from "vitest";
import type { OpenOptions } from "../../core/doors/api/open.ts";
import { type Client, type Collection, open } from "../../core/doors/index.ts";
import { ManualClock, type ReplicaSetControl, replicaSet } from "../../core/doors/testing/index.ts";

export interface Item extends Document {
  _id: number | string;
}

export interface Setup {
  client: Client;
  clock: ManualClock;
  set: ReplicaSetControl;
  items: Collection<Item>;
  /** The collection as a member stores it. */
  on(member: number): Collection<Item>;
  admin(member: number, command: Document): Promise<Document>;
  reconfigure(change: (config: Document) => unknown): Promise<Document>;
}

/** A cluster on a manual clock, which is closed when the test ends. */
export async function setUp(options: OpenOptions = { members: 3 }, directory?: string): Promise<Setup> {
  const clock = new ManualClock();
  const client = await open(directory, { clock, ...options });
  onTestFinished(() => client.close());
  const rs = client.rs.of("shard0");
  return {
    client,
    clock,
    set: replicaSet(client, "shard0"),
    items: client.db("app").collection<Item>("items"),
    on: (member) => client.member("shard0", member).db("app").collection<Item>("items"),
    admin: (member, command) => client.member("shard0", member).db("admin").command(command),
    async reconfigure(change) {
      const config = await rs.conf();
      change(config);
      return rs.reconfig(config);
    },
  };
}

export async function idsIn(collection: Collection<Item>, options?: Document): Promise<unknown[]> {
  return (await collection.find({}, options).sort({ _id: 1 }).toArray()).map(({ _id }) => _id);
}
