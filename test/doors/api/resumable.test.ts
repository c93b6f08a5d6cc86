import { expect, test } from "vitest";
import { ResumableCursor } from "../../../core/doors/api/cursor/resumable.ts";
import {
  Decimal128,
  type Document,
  type FindOptions,
  MaxKey,
  MinKey,
  MongoServerError,
  ObjectId,
} from "../../../core/doors/index.ts";
import { type Door, failure, idsOf, numbered, throughBothDoors } from "./doors.ts";

const VALUES = [
  new MinKey(),
  null,
  Number.NaN,
  -1,
  1,
  1n,
  Decimal128.fromString("1.5"),
  "a",
  "B",
  { x: 1 },
  new ObjectId(),
  true,
  new Date(1),
  new MaxKey(),
];

/** A resumable read whose every cursor is killed after one document. */
function interrupted({ items }: Door, options: FindOptions, code = 175): ResumableCursor {
  const find = (filter: Document, own: FindOptions): { next(): Promise<unknown>; close(): Promise<void> } => {
    let reads = 0;
    const killed = new MongoServerError({ code, errmsg: "Read has been terminated" });
    return { next: () => (reads++ ? Promise.reject(killed) : items.findOne(filter, own)), close: async () => {} };
  };
  return new ResumableCursor(find, {}, options);
}

throughBothDoors("resumable cursors", (door) => {
  test.each([1, -1] as const)("give each document once over ties and mixed types, in direction %i", async (way) => {
    const fields = [{}, ...VALUES.map((value) => ({ value }))];
    await door.items.insertMany([...fields, ...fields].map((field, _id) => ({ _id, ...field })));
    const cursor = interrupted(door, { sort: { value: way } });
    expect(idsOf((await cursor.toArray()) as never)).toEqual(
      idsOf(await door.items.find().sort({ value: way, _id: way }).toArray()),
    );
    expect(cursor.resumeCount).toBe(fields.length * 2);
  });

  test("keep skip, limit and the projection", async () => {
    await door.items.insertMany(numbered(9).map(({ _id, group }) => ({ _id, n: _id, in: { group, other: 1 } })));
    const options: FindOptions = { sort: { "in.group": -1, _id: 1 }, skip: 2, limit: 3 };
    for (const projection of [{ n: 1, _id: 0 }, { in: 0 }, { "in.other": 1 }, { _id: 1 }, { _id: 0 }, { in: 1 }]) {
      const expected = await door.items.find({}, { ...options, projection }).toArray();
      expect(await interrupted(door, { ...options, projection }).toArray()).toEqual(expected);
    }
  });

  test("come from find", async () => {
    await door.items.insertMany(numbered(7));
    const cursor = door.items
      .find({ _id: { $gt: 0 } })
      .sort({ group: 1 })
      .limit(4)
      .map(({ _id }) => _id)
      .resumable();
    expect(await cursor.toArray()).toEqual([3, 6, 1, 4]);
  });

  test("pass other errors on, and refuse a sort on arrays", async () => {
    await door.items.insertMany([{ _id: 1, list: [1, 2] }, { _id: 2 }]);
    expect(await failure(interrupted(door, {}, 2).toArray())).toMatchObject({ code: 2 });
    await expect(door.items.find().sort({ list: 1 }).resumable().toArray()).rejects.toThrow("holds an array");
  });
});
