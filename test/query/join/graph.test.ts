// Searches share their reads and even their results, and each must still find what it would find alone.
import fc from "fast-check";
import { expect, test } from "vitest";
import type { Document } from "../../../core/doors/index.ts";
import { numbered, openClient, shard } from "./support.ts";

const RUNS = { numRuns: Number(process.env.SEEDS ?? 15), seed: Number(process.env.FIRST_SEED ?? 1) };

const name = fc.oneof({ weight: 8, arbitrary: fc.nat(12) }, fc.constantFrom(null, "a"));
const names = fc.oneof(name, fc.array(name, { maxLength: 3 }));
const graphs = fc.array(fc.record({ from: names, to: names, isOpen: fc.boolean() }, { requiredKeys: [] }), {
  minLength: 10,
  maxLength: 30,
});

const listOf = (value: unknown): unknown[] => (value === undefined ? [] : Array.isArray(value) ? value : [value]);

/** Returns the least depth of each node that can be reached, by its `_id`. */
function depthsFrom(start: unknown, nodes: Document[], maxDepth: number): Map<number, number> {
  const depths = new Map<number, number>();
  for (let depth = 0, frontier = listOf(start); depth <= maxDepth; depth++) {
    const reached = nodes.filter(
      ({ _id, to }) => !depths.has(_id) && listOf(to).some((each) => frontier.includes(each)),
    );
    for (const { _id } of reached) depths.set(_id, depth);
    frontier = reached.flatMap(({ from }) => listOf(from));
  }
  return depths;
}

test.each([undefined, 2])("a search finds each node at its least depth, on %s shards", async (shards) => {
  const client = await openClient(shards);
  let run = 0;
  const property = fc.asyncProperty(
    graphs,
    fc.nat(6),
    fc.boolean(),
    fc.boolean(),
    async (graph, maxDepth, isIndexed, isRestricted) => {
      const db = client.db(`run${run++}`);
      const nodes = graph.map((fields, _id) => ({ _id, ...fields }));
      if (shards) await shard(client, db, "nodes", { _id: "hashed" });
      await db.collection<Document>("nodes").insertMany(nodes as Document[]);
      await db
        .collection("starts")
        .insertMany(numbered(80, (i) => ({ ...nodes[i < 64 ? i % 3 : i % nodes.length], _id: i })));
      if (isIndexed) await db.collection("nodes").createIndex({ to: 1 });
      const edges = { from: "nodes", startWith: "$from", connectFromField: "from", connectToField: "to" };
      const $graphLookup = {
        ...edges,
        maxDepth,
        depthField: "d",
        as: "r",
        ...(isRestricted && { restrictSearchWithMatch: { isOpen: true } }),
      };
      const found = await db.collection("starts").aggregate([{ $graphLookup }]).toArray();
      const allowed = nodes.filter(({ isOpen }) => isOpen || !isRestricted);
      expect(found).toHaveLength(80);
      for (const { from, r } of found) {
        const expected = [...depthsFrom(from, allowed, maxDepth)].map(([_id, d]) => ({ ...nodes[_id], d }));
        const byId = (left: Document, right: Document): number => left._id - right._id;
        expect(r.sort(byId)).toEqual(expected.sort(byId));
      }
      await db.dropDatabase();
    },
  );
  await fc.assert(property, RUNS);
});
