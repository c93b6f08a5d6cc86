import type { Document } from "bson";
import { describe, expect, test } from "vitest";
import { open } from "../../core/doors/index.ts";

const STRICT = { apiVersion: "1", apiStrict: true };
const INDEX_KEY = { $project: { key: { $meta: "indexKey" } } };
const UNSTABLE_STAGES = [
  { $indexStats: {} },
  { $collStats: { storageStats: {} } },
  INDEX_KEY,
  { $lookup: { from: "items", as: "joined", pipeline: [INDEX_KEY] } },
];

describe.each<[string, (pipeline: Document[]) => Document]>([
  ["an aggregate", (pipeline) => ({ aggregate: "items", pipeline, cursor: {} })],
  ["an explained aggregate", (pipeline) => ({ explain: { aggregate: "items", pipeline, cursor: {} } })],
  ["a new view", (pipeline) => ({ create: "other", viewOn: "items", pipeline })],
  ["a changed view", (pipeline) => ({ collMod: "view", viewOn: "items", pipeline })],
])("with apiStrict, %s", (_, commandOf) => {
  test("takes only the stages of the stable API", async () => {
    await using client = await open(":memory:");
    const db = client.db("app");
    await db.createCollection("view", { viewOn: "items", pipeline: [] });
    for (const stage of UNSTABLE_STAGES) {
      await expect(db.command({ ...commandOf([stage]), ...STRICT })).rejects.toMatchObject({
        codeName: "APIStrictError",
      });
    }
    expect(await db.command({ ...commandOf([{ $match: { n: 1 } }]), ...STRICT })).toMatchObject({ ok: 1 });
  });
});
