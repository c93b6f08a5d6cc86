// Checks of the operands that operators are given: the names in an object, and the types of values.

import type { CodeName } from "../../base/error-codes.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { BSONSymbol, type Doc, isDoc, typeName, type Value } from "../../base/values.ts";
import { exactInteger } from "../numbers/rounding.ts";

/** The value of an expression, which is undefined if it is missing. */
export type Result = Value | undefined;
export type Code = CodeName | number;

/** The names that an operator's object must have, and those that it may have. */
export interface ArgumentNames<Required extends string, Optional extends string> {
  readonly required: readonly Required[];
  readonly optional?: readonly Optional[];
  /** The arguments with these names are taken as they are, and not parsed as expressions. */
  readonly options?: readonly string[];
  /** The code of every complaint about the object. */
  readonly code: Code;
}

export type Named<Required extends string, Optional extends string, T> = Record<Required, T> &
  Partial<Record<Optional, T>>;

export function checkNames(
  operand: Value,
  name: string,
  { required, optional, code }: ArgumentNames<string, string>,
): Doc {
  if (!isDoc(operand)) fail(code, `${name} expects an object of named arguments but found: ${typeName(operand)}`);
  for (const field of operand.keys()) {
    if (!required.includes(field) && !optional?.includes(field))
      fail(code, `${name} found an unknown argument: ${field}`);
  }
  for (const field of required) {
    if (!operand.has(field)) fail(code, `${name} requires '${field}' to be specified`);
  }
  return operand;
}

export function readNamed<Required extends string, Optional extends string = never>(
  operand: Value,
  name: string,
  parameters: ArgumentNames<Required, Optional>,
): Named<Required, Optional, Value> {
  return Object.fromEntries(checkNames(operand, name, parameters)) as Named<Required, Optional, Value>;
}

/** `subject` names the operator and the operand, as in "$slice's first argument". */
export function wrongOperand(code: Code, subject: string, expected: string, value: Result): never {
  const found = value === undefined ? "missing" : `${typeName(value)} ${formatValue(value)}`;
  return fail(code, `${subject} must be ${expected}, but is ${found}`);
}

export function expectArray(value: Result, code: Code, subject: string): Value[] {
  return Array.isArray(value) ? value : wrongOperand(code, subject, "an array", value);
}

export function expectString(value: Result, code: Code, subject: string): string {
  return typeof value === "string" ? value : wrongOperand(code, subject, "a string", value);
}

/** Returns the text of a string or of a symbol. */
export function textOf(value: Result): string | undefined {
  return typeof value === "string" ? value : value instanceof BSONSymbol ? value.value : undefined;
}

export function expectInteger(value: Result, code: Code, subject: string): number {
  if (typeof value === "number" && Number.isSafeInteger(value)) return value + 0;
  return Number(exactInteger(value) ?? wrongOperand(code, subject, "a whole number", value));
}

export function expectInt32(value: Result, code: Code, subject: string): number {
  const whole = expectInteger(value, code, subject);
  return (whole | 0) === whole ? whole : wrongOperand(code, subject, "a 32-bit integer", value);
}

export function expectIndex(value: Result, code: Code, subject: string): number {
  const index = expectInt32(value, code, subject);
  return index >= 0 ? index : wrongOperand(code, subject, "non-negative", value);
}

/** Remembers the last call, for work that depends on operands which seldom change between documents. */
export function rememberLast<T>(make: (first: Result, second?: Result) => T): (first: Result, second?: Result) => T {
  let last: { first: Result; second: Result; made: T } | undefined;
  return (first, second) => {
    if (!last || last.first !== first || last.second !== second) last = { first, second, made: make(first, second) };
    return last.made;
  };
}
