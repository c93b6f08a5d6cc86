// Every accumulator, by name.

import { fail } from "../../base/errors.ts";
import { isDoc, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { parseAccumulator, parseReducer } from "../javascript/accumulators.ts";
import type { AccumulatorDefinition, AccumulatorParser, AccumulatorTable } from "./accumulator.ts";
import { COLLECTING_ACCUMULATORS } from "./collecting.ts";
import { NUMERIC_ACCUMULATORS } from "./numeric.ts";
import { PICKING_ACCUMULATORS } from "./picking.ts";

const ACCUMULATORS: AccumulatorTable = {
  ...NUMERIC_ACCUMULATORS,
  ...COLLECTING_ACCUMULATORS,
  ...PICKING_ACCUMULATORS,
  $accumulator: parseAccumulator,
  $_internalJsReduce: parseReducer,
};

/** An output field of a group. */
export interface AccumulatedField extends AccumulatorDefinition {
  readonly name: string;
}

export function findAccumulator(name: string): AccumulatorParser | undefined {
  return Object.hasOwn(ACCUMULATORS, name) ? ACCUMULATORS[name] : undefined;
}

/** Parses `name: { $operator: operand }`. */
export function parseAccumulatedField(name: string, spec: Value, context: QueryContext): AccumulatedField {
  const [operator, operand] = (isDoc(spec) && spec.entries().next().value) || ["", null];
  if (!isDoc(spec) || operator[0] !== "$") fail(40234, `The field '${name}' must be an accumulator object`);
  if (name.includes(".")) fail(40235, `The field name '${name}' cannot contain '.'`);
  if (name[0] === "$") fail(40236, `The field name '${name}' cannot be an operator name`);
  if (spec.size > 1) fail(40238, `The field '${name}' must specify one accumulator`);
  if (Array.isArray(operand)) fail(40237, `The ${operator} accumulator is a unary operator`);
  const parse = findAccumulator(operator) ?? fail(15952, `Unknown group operator '${operator}'`);
  const { input, fields, create } = parse(operand, context, operator);
  return { name, input, fields, create };
}
