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

const OPERATORS: OperatorTable = {
  ...ACCUMULATING_OPERATORS,
  ...ARITHMETIC_OPERATORS,
  ...ARRAY_OPERATORS,
  ...CONVERSION_OPERATORS,
  ...DATE_OPERATORS,
  ...EXTENDED_JSON_OPERATORS,
  ...HASH_OPERATORS,
  ...LOGIC_OPERATORS,
  ...OBJECT_OPERATORS,
  ...ORDERING_OPERATORS,
  ...REGEX_OPERATORS,
  ...SET_OPERATORS,
  ...STRING_OPERATORS,
  ...SYSTEM_OPERATORS,
  ...TRANSCENDENTAL_OPERATORS,

  ...VARIABLE_OPERATORS,
  ...VECTOR_OPERATORS,
};

/** The name starts with `$`, so it is never one that an object inherits. */
export function findOperator(name: string): Operator {
  return OPERATORS[name] ?? fail("InvalidPipelineOperator", `Unrecognized expression '${name}'`);
}
