// The table of expression operators. Each family has its rows in a file of its own.
import { fail } from "../../base/errors.ts";
import { ACCUMULATING_OPERATORS } from "./accumulating.ts";
import { ARITHMETIC_OPERATORS } from "./arithmetic.ts";
import { ARRAY_OPERATORS } from "./array.ts";
import { CONVERSION_OPERATORS } from "./conversion.ts";
import { DATE_OPERATORS } from "./date.ts";
import { EXTENDED_JSON_OPERATORS } from "./extended-json.ts";
import { HASH_OPERATORS } from "./hash.ts";
import { LOGIC_OPERATORS } from "./logic.ts";
import { OBJECT_OPERATORS } from "./object.ts";
import type { Operator, OperatorTable } from "./operator.ts";
import { ORDERING_OPERATORS } from "./ordering.ts";
import { REGEX_OPERATORS } from "./regex.ts";
import { SET_OPERATORS } from "./set.ts";
import { STRING_OPERATORS } from "./string.ts";
import { SYSTEM_OPERATORS } from "./system.ts";
import { TRANSCENDENTAL_OPERATORS } from "./transcendental.ts";
import { VARIABLE_OPERATORS } from "./variables.ts";
import { VECTOR_OPERATORS } from "./vector.ts";

/** These take numbers, dates and strings, and their results depend on nothing but their arguments and the collation. */
const ON_SMALL_VALUES: OperatorTable = {
  ...ARITHMETIC_OPERATORS,
  ...CONVERSION_OPERATORS,
  ...DATE_OPERATORS,
  ...REGEX_OPERATORS,
  ...STRING_OPERATORS,
  ...TRANSCENDENTAL_OPERATORS,
};

/** For these, encoding the result or decoding the argument would cost more than the operator does. */
const QUICKER_WITHOUT_CALL: ReadonlySet<string> = new Set(["$dateToParts", "$regexFindAll", "$bsonSize", "$isArray"]);

const OPERATORS: OperatorTable = {
  ...ON_SMALL_VALUES,
  ...ACCUMULATING_OPERATORS,
  ...ARRAY_OPERATORS,
  ...EXTENDED_JSON_OPERATORS,
  ...HASH_OPERATORS,
  ...LOGIC_OPERATORS,
  ...OBJECT_OPERATORS,
  ...ORDERING_OPERATORS,
  ...SET_OPERATORS,
  ...SYSTEM_OPERATORS,
  ...VARIABLE_OPERATORS,
  ...VECTOR_OPERATORS,
};

/** The name starts with `$`, so it is never one that an object inherits. */
export function findOperator(name: string): Operator {
  return OPERATORS[name] ?? fail("InvalidPipelineOperator", `Unrecognized expression '${name}'`);
}

/** Returns true if it pays for the engine to call the host for the operator. */
export function suitsHostCall(name: string): boolean {
  return name in ON_SMALL_VALUES && !QUICKER_WITHOUT_CALL.has(name);
}
