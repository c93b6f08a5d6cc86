// Literals, metadata, and values that come from outside the document.

import { randomUUID } from "node:crypto";
import { fail, unsupported } from "../../base/errors.ts";
import { Binary, DateTime, double, ObjectId, type Value } from "../../base/values.ts";
import { emitOperator, functionOperator } from "../javascript/operators.ts";
import { expectString } from "./operands.ts";
import { type Compiler, generator, type Operator, type OperatorTable } from "./operator.ts";
import { constantOf, type Expression } from "./tree.ts";

const METADATA = new Set([
  "textScore",
  "geoNearDistance",
  "geoNearPoint",
  "recordId",
  "indexKey",
  "sortKey",
  "randVal",
]);
const SEARCH_METADATA = /^(search[A-Z]\w+|vectorSearchScore|scoreDetails)$/;

function parseMeta(operand: Value): Expression {
  const given = expectString(operand, 17307, "$meta's argument");
  // A text search's is the only score that a document can have.
  const name = given === "score" ? "textScore" : given;
  if (SEARCH_METADATA.test(name)) unsupported(`$meta: "${name}"`);
  return METADATA.has(name) ? { kind: "meta", name } : fail(17308, `Unsupported $meta field: ${name}`);
}

function currentDate({ context: { clock, variables } }: Compiler): Value {
  if (clock) return new DateTime(clock.now());
  return variables?.get("NOW") ?? fail(51144, "Builtin variable '$$NOW' is not available");
}

const literal: Operator = { parse: constantOf };
const refused: Operator = { parse: (_operand, name) => unsupported(name) };

export const SYSTEM_OPERATORS: OperatorTable = {
  $literal: literal,
  $const: literal,
  $expr: { parse: (operand, _name, parse) => parse(operand) },
  $meta: { parse: parseMeta },
  $rand: generator(() => double(Math.random())),
  $currentDate: generator(currentDate),
  $createObjectId: generator(() => new ObjectId()),
  $createUUID: generator(() => Binary.createFromHexString(randomUUID().replaceAll("-", ""), Binary.SUBTYPE_UUID)),
  $function: functionOperator,
  $_internalJsEmit: emitOperator,
  $encStrContains: refused,
  $encStrEndsWith: refused,
  $encStrNormalizedEq: refused,
  $encStrStartsWith: refused,
};
