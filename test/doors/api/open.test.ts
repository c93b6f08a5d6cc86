import { expect, test } from "vitest";
import { open } from "../../../core/doors/index.ts";

test.each([
  [[{ shard: 2 }], 'open() has no option "shard". Did you mean "shards"?'],
  [[":memory:", { colour: 1 }], "Its options are shards, members"],
  [[{ shards: 0 }], '"shards" must be a whole number of at least 1, not 0'],
  [[{ members: "3" }], '"members" must be a whole number'],
  [[{ cacheSizeMB: -1 }], '"cacheSizeMB" must be a positive number'],
  [[{ clock: {} }], '"clock" must have the methods'],
  [[{ readPreference: "closest" }], "Invalid read preference mode"],
  [[""], "takes a directory"],
  [[42], "takes a directory"],
  [["mongo://localhost"], "takes a directory"],
  [[undefined, 3], "must be an object"],
])("open(...%j) is refused", async (values, message) => {
  await expect(open(...(values as []))).rejects.toThrow(message);
});

test("an address takes no cluster options", async () => {
  const client = await open();
  await expect(open((await client.listen()).uri, { shards: 2 })).rejects.toThrow("is for an embedded cluster");
  await client.close();
});

test("a closed client says so, and closes again quietly", async () => {
  const client = await open();
  await Promise.all([client.close(), client.close()]);
  await expect(client.db("a").collection("b").findOne()).rejects.toThrow("The client is closed");
  await expect(client.listen()).rejects.toThrow("The client is closed");
});
