import { serialize } from "bson";
import { expect, test } from "vitest";
import { FieldCursor } from "../../core/base/decode.ts";

test("a field cursor visits each field of a nested document, and covers its bytes without a gap", () => {
  const inner = { text: "é", pattern: /a/i, none: null, list: [1, 2], real: 0.5 };
  const bytes = Buffer.from(serialize({ inner, after: 1 }));
  const outer = new FieldCursor(bytes);
  outer.next();
  const names: string[] = [];
  let end = outer.valueAt + 4;
  for (const field = new FieldCursor(bytes, outer.valueAt); field.next(); end = field.end) {
    expect(field.start).toBe(end);
    names.push(field.name());
  }
  expect(names).toEqual(Object.keys(inner));
  expect(end + 1).toBe(outer.end);
  expect(outer.valueBytes()).toEqual(Buffer.from(serialize(inner)));
  expect([outer.next(), outer.value(), outer.next(), outer.next()]).toEqual([true, 1, false, false]);
});
