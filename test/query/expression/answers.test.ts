// Each line of the fixture has an expression, random operands, and the result or the error code that MongoDB 8.3 gave.
import { readFileSync } from "node:fs";
import { BSON } from "bson";
import { describe, expect, it } from "vitest";
import { decode } from "../../../core/base/decode.ts";
import { DatabaseError } from "../../../core/base/errors.ts";
import { formatValue } from "../../../core/base/format.ts";
import { type Doc, firstName, isDoc, type Numeric, toNumber, typeName, type Value } from "../../../core/base/values.ts";
import { compileExpression } from "../../../core/query/expression/compile.ts";
import { formatExpression, parseExpression } from "../../../core/query/expression/parse.ts";
import type { Expression } from "../../../core/query/expression/tree.ts";
import { pack, unpack } from "../../../core/replication/threads/parcel.ts";

/** Higher codes are MongoDB's internal assertion numbers, for which any refusal will do. */
const LAST_PUBLIC_CODE = 999;

/** Keeps types and field order. Math libraries differ in a double's last digits. */
function spell(value: Value | undefined): unknown {
  if (Array.isArray(value)) return value.map(spell);
  if (isDoc(value)) return { fields: Array.from(value, ([name, field]) => [name, spell(field)]) };
  const type = typeName(value);
  return `${type} ${type === "double" ? toNumber(value as Numeric).toPrecision(13) : formatValue(value)}`;
}

/** The tree must also survive being written as text, and being posted to a thread. */
function outcome(answer: Doc): unknown {
  try {
    const tree = parseExpression(answer.get("expression") as Value);
    expect(parseExpression(formatExpression(tree))).toEqual(tree);
    const posted = unpack(structuredClone(pack(tree, []))) as Expression;
    return spell(compileExpression(posted, {})(answer.get("document") as Doc));
  } catch (error) {
    if (error instanceof DatabaseError) return error.code;
    throw error;
  }
}

const answers = readFileSync(new URL("answers.jsonl", import.meta.url), "utf8")
  .trim()
  .split("\n")
  .map((line) => ({ line, answer: decode(BSON.serialize(BSON.EJSON.parse(line, { relaxed: false }))) }));
const operatorOf = (answer: Doc): string | undefined => firstName(answer.get("expression") as Doc);

describe("expressions answer as MongoDB does", () => {
  it.each([...new Set(answers.map(({ answer }) => operatorOf(answer)))])("%s", (operator) => {
    for (const { line, answer } of answers.filter(({ answer }) => operatorOf(answer) === operator)) {
      const code = answer.get("error") as number | undefined;
      if (code !== undefined && code > LAST_PUBLIC_CODE) expect(outcome(answer), line).toBeTypeOf("number");
      else expect(outcome(answer), line).toEqual(code ?? spell(answer.get("result")));
    }
  });
});
