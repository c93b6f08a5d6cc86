import { fail } from "../../base/errors.ts";
import { isInt32, isNullish, isNumeric, typeName } from "../../base/values.ts";
import type { Result } from "./operands.ts";
import { type Operator, type OperatorTable, unary, untilNull } from "./operator.ts";

function expectBits(value: Result, name: string): number | bigint {
  if (typeof value === "bigint" || (typeof value === "number" && isInt32(value))) return value;
  const code = name === "$bitNot" && !isNumeric(value) ? 28765 : "TypeMismatch";
  return fail(code, `${name} only supports int and long operands, not ${typeName(value)}`);
}

function combining(
  identity: number,
  ints: (left: number, right: number) => number,
  longs: (left: bigint, right: bigint) => bigint,
): Operator {
  return untilNull(0, Infinity, (values, name) => {
    let result: number | bigint = identity;
    for (const value of values) {
      if (isNullish(value)) return null;
      const bits = expectBits(value, name);
      result =
        typeof result === "number" && typeof bits === "number"
          ? ints(result, bits)
          : longs(BigInt(result), BigInt(bits));
    }
    return result;
  });
}

export const BITWISE_OPERATORS: OperatorTable = {
  $bitAnd: combining(
    -1,
    (a, b) => a & b,
    (a, b) => a & b,
  ),
  $bitOr: combining(
    0,
    (a, b) => a | b,
    (a, b) => a | b,
  ),
  $bitXor: combining(
    0,
    (a, b) => a ^ b,
    (a, b) => a ^ b,
  ),
  $bitNot: unary((value, name) => (isNullish(value) ? null : ~expectBits(value, name))),
};
