// Every accumulator, by name.

import { fail } from "../../base/errors.ts";
import { isDoc, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { type Dependencies, dependenciesOf, noDependencies } from "../expression/analysis.ts";
import { parseExpression } from "../expression/parse.ts";
import { scriptedAccumulator, scriptedReducer } from "../javascript/accumulators.ts";
import { sortDependencies } from "../sort.ts";
import type { AccumulatorCall, AccumulatorTable, CompiledAccumulator } from "./accumulator.ts";
import { COLLECTING_ACCUMULATORS } from "./collecting.ts";
import { NUMERIC_ACCUMULATORS } from "./numeric.ts";
import { PICKING_ACCUMULATORS } from "./picking.ts";

const ACCUMULATORS: AccumulatorTable = {
  ...NUMERIC_ACCUMULATORS,
  ...COLLECTING_ACCUMULATORS,
  ...PICKING_ACCUMULATORS,
  $accumulator: scriptedAccumulator,
  $_internalJsReduce: scriptedReducer,
};

/** These give the same result whatever the order of their inputs. */
export const ORDERLESS: ReadonlySet<string> = new Set(["$sum", "$avg", "$count", "$min", "$max"]);

/** An output field of a group. */
export interface AccumulatorField {
  readonly name: string;
  readonly call: AccumulatorCall;
}

/** Returns undefined if there is no such accumulator. */
export function parseAccumulator(operator: string, operand: Value): AccumulatorCall | undefined {
  return Object.hasOwn(ACCUMULATORS, operator)
    ? ACCUMULATORS[operator].parse(operand, operator, parseExpression)
    : undefined;
}

export function compileAccumulator(call: AccumulatorCall, context: QueryContext): CompiledAccumulator {
  return ACCUMULATORS[call.operator].compile(call, context);
}

export function accumulatorDependencies(call: AccumulatorCall, into = noDependencies()): Dependencies {
  for (const argument of call.args) dependenciesOf(argument, into);
  if (ACCUMULATORS[call.operator].runsJavaScript) into.runsJavaScript = into.isVolatile = true;
  return sortDependencies(call.sortBy ?? [], into);
}

export interface AccumulatedField extends CompiledAccumulator {
  readonly name: string;
}

export function compileAccumulatedField({ name, call }: AccumulatorField, context: QueryContext): AccumulatedField {
  return { name, ...compileAccumulator(call, context) };
}

/** Parses `name: { $operator: operand }`. */
export function parseAccumulatedField(name: string, spec: Value): AccumulatorField {
  const [operator, operand] = (isDoc(spec) && spec.entries().next().value) || ["", null];
  if (!isDoc(spec) || operator[0] !== "$") fail(40234, `The field '${name}' must be an accumulator object`);
  if (name.includes(".")) fail(40235, `The field name '${name}' cannot contain '.'`);
  if (name[0] === "$") fail(40236, `The field name '${name}' cannot be an operator name`);
  if (spec.size > 1) fail(40238, `The field '${name}' must specify one accumulator`);
  if (Array.isArray(operand)) fail(40237, `The ${operator} accumulator is a unary operator`);
  const call = parseAccumulator(operator, operand) ?? fail(15952, `Unknown group operator '${operator}'`);
  return { name, call };
}
