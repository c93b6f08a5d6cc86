import { expect, test } from "vitest";
import { BsonWriter } from "../../core/base/encode.ts";
import { toLogJson } from "../../core/base/json/log.ts";
import { toJson } from "../../core/base/json/lossless.ts";
import { JsonParser } from "../../core/base/json/parser.ts";
import { JsonError } from "../../core/base/json/scanner.ts";
import type { Doc } from "../../core/base/values.ts";
import { parseExtendedJson } from "../../core/tools/readers/json.ts";

const strict = new JsonParser(new BsonWriter());

test.each([
  "[1,]",
  '{"a":1,}',
  "{a:1}",
  "['a']",
  "[1/**/]",
  "[NaN]",
  "[-Infinity]",
  "[1e999]",
  '["\t"]',
  "[\x011]",
  "[Long(1)]",
])("only a dialect takes %j", (text) => {
  expect(() => strict.parse(text)).toThrow(JsonError);
  expect(parseExtendedJson(text)).toBeInstanceOf(text[0] === "[" ? Array : Map);
});

test.each([
  ["the last value of a repeated name, in the first one's place", '{"a":1,"2":2,"a":[3]}', '{"a":[3],"2":2}'],
  ["the types of numbers", "[2,2.0,-0,-0.0,9007199254740993]", '[2,2.0,0,-0.0,{"$numberLong":"9007199254740993"}]'],
  ["a wrapper as an object", '{"$oid":"x"}', '{"\\u0024oid":"x"}'],
])("strict JSON keeps %s", (_, text, exported) => {
  expect(toJson(strict.parse(text), false)).toBe(exported);
});

test("the log and an export spell a wrapper alike", () => {
  const text =
    '{"id":{"$oid":"507f1f77bcf86cd799439011"},"at":{"$date":"2020-01-01T00:00:00.000Z"},' +
    '"time":{"$timestamp":{"t":1,"i":2}},"nan":{"$numberDouble":"NaN"},"f":{"$code":"f","$scope":{"k":{"$minKey":1}}}}';
  const document = parseExtendedJson(text) as Doc;
  expect([toLogJson(document), toJson(document, false)]).toEqual([text, text]);
});
