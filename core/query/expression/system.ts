// Literals, metadata, and values that come from outside the document.

import { randomUUID } from "node:crypto";
import { fail, unsupported } from "../../base/errors.ts";
import { Binary, DateTime, double, ObjectId } from "../../base/values.ts";
import { emitOperator, functionOperator } from "../javascript/operators.ts";
import { getMetadata } from "../metadata.ts";
import { constant, expectString, generator, type Operator, type OperatorTable } from "./operands.ts";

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

const meta: Operator = (operand, scope) => {
  const given = expectString(operand, 17307, "$meta's argument");
  // A text search's is the only score that a document can have.
  const name = given === "score" ? "textScore" : given;
  if (SEARCH_METADATA.test(name)) unsupported(`$meta: "${name}"`);
  if (!METADATA.has(name)) fail(17308, `Unsupported $meta field: ${name}`);
  scope.markVarying();
  return (doc) => getMetadata(doc, name);
};

const currentDate: Operator = (operand, scope, name) => {
  const { clock } = scope.context;
  const now = clock ? () => new DateTime(clock.now()) : scope.compile("$$NOW");
  return generator(now)(operand, scope, name);
};

const literal: Operator = (operand) => constant(operand);
const refused: Operator = (_operand, _scope, name) => unsupported(name);

export const SYSTEM_OPERATORS: OperatorTable = {
  $literal: literal,
  $const: literal,
  $expr: (operand, scope) => scope.compile(operand),
  $meta: meta,
  $rand: generator(() => double(Math.random())),
  $currentDate: currentDate,
  $createObjectId: generator(() => new ObjectId()),
  $createUUID: generator(() => Binary.createFromHexString(randomUUID().replaceAll("-", ""), Binary.SUBTYPE_UUID)),
  $function: functionOperator,
  $_internalJsEmit: emitOperator,
  $encStrContains: refused,
  $encStrEndsWith: refused,
  $encStrNormalizedEq: refused,
  $encStrStartsWith: refused,
};
