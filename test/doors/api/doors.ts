// Every test of behaviour runs through both doors, so that the embedded API cannot drift from the official driver.
import { GridFSBucket as DriverBucket } from "mongodb";
import { afterAll, afterEach, beforeAll, beforeEach, describe } from "vitest";
import { type Client, type Collection, type Db, GridFSBucket, ObjectId, open } from "../../../core/doors/index.ts";

export interface Item {
  _id: number;
  [name: string]: unknown;
}

export interface Door {
  readonly isEmbedded: boolean;
  readonly Bucket: typeof GridFSBucket;
  client: Client;
  /** A new database for each test. */
  db: Db;
  items: Collection<Item>;
}

export function throughBothDoors(title: string, define: (door: Door) => void): void {
  describe.each(["embedded", "driver"])(`${title}, %s`, (name) => {
    const isEmbedded = name === "embedded";
    const door = { isEmbedded, Bucket: isEmbedded ? GridFSBucket : DriverBucket } as Door;
    let cluster: Client;
    beforeAll(async () => {
      cluster = await open({ shards: 3 });
      door.client = isEmbedded ? cluster : await open((await cluster.listen()).uri);
    });
    beforeEach(() => {
      door.db = door.client.db(`api_${new ObjectId()}`);
      door.items = door.db.collection<Item>("items");
    });
    afterEach(() => door.db.dropDatabase());
    afterAll(async () => {
      await door.client?.close();
      await cluster?.close();
    });
    define(door);
  });
}

export function numbered(count: number): Item[] {
  return Array.from({ length: count }, (_, _id) => ({ _id, group: _id % 3 }));
}

export function idsOf(documents: { _id: unknown }[]): unknown[] {
  return documents.map(({ _id }) => _id);
}

export function failure(pending: Promise<unknown>): Promise<Record<string, unknown>> {
  return pending.then(
    () => Promise.reject(new Error("Expected a failure")),
    (error) => error,
  );
}
