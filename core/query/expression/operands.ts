// What the operator tables are made with: the shapes that operands come in, and checks of their values.

import { compareNumbers } from "../../base/compare.ts";
import type { CodeName } from "../../base/error-codes.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import {
  BSONSymbol,
  type Doc,
  isDoc,
  isNullish,
  isNumeric,
  toNumber,
  typeName,
  type Value,
} from "../../base/values.ts";
import { fitsLong } from "../numbers/arithmetic.ts";
import { once } from "../slicing.ts";
import { wholePart } from "./rounding.ts";
import type { Scope } from "./scope.ts";

/** Undefined is a missing value. */
export type Result = Value | undefined;
export type Code = CodeName | number;

export interface Evaluator {
  (doc: Doc): Result;
  constant?: { readonly value: Result };
  path?: string;
}

export type Operator = (operand: Value, scope: Scope, name: string) => Evaluator;
export type OperatorTable = Readonly<Record<string, Operator>>;

export function constant(value: Result): Evaluator {
  const evaluate: Evaluator = () => value;
  evaluate.constant = { value };
  return evaluate;
}

/** Compiles positional operands. A single one needs no array around it. */
export function compileList(operand: Value, scope: Scope, name: string, least = 0, most = Infinity): Evaluator[] {
  const specs = Array.isArray(operand) ? operand : [operand];
  const operands = specs.map((spec) => scope.compile(spec));
  const count = specs.length;
  if (count >= least && count <= most) return operands;
  if (least === most) fail(16020, `Expression ${name} takes exactly ${least} arguments. ${count} were passed in.`);
  const range = most === Infinity ? `at least ${least}` : `${least} to ${most}`;
  return fail(28667, `Expression ${name} takes ${range} arguments, but ${count} were passed in.`);
}

export function unary(apply: (value: Result, name: string) => Result): Operator {
  return (operand, scope, name) => {
    const [input] = compileList(operand, scope, name, 1, 1);
    return (doc) => apply(input(doc), name);
  };
}

export function binary(apply: (left: Result, right: Result, name: string, scope: Scope) => Result): Operator {
  return (operand, scope, name) => {
    const [left, right] = compileList(operand, scope, name, 2, 2);
    return (doc) => apply(left(doc), right(doc), name, scope);
  };
}

export function variadic(
  least: number,
  most: number,
  apply: (values: Result[], name: string, scope: Scope) => Result,
): Operator {
  return (operand, scope, name) => {
    const operands = compileList(operand, scope, name, least, most);
    return (doc) =>
      apply(
        operands.map((input) => input(doc)),
        name,
        scope,
      );
  };
}

/**
 * Like `variadic`, where a null among the first `deciding` operands makes the result null and the later operands are
 * not evaluated, so that they cannot fail.
 */
export function untilNull(
  least: number,
  most: number,
  apply: (values: Result[], name: string, scope: Scope) => Result,
  deciding = Infinity,
): Operator {
  return (operand, scope, name) => {
    const operands = compileList(operand, scope, name, least, most);
    return inTurn(operands, (values) => apply(values, name, scope), deciding);
  };
}

export function inTurn(operands: Evaluator[], apply: (values: Result[]) => Result, deciding = Infinity): Evaluator {
  return (doc) => {
    const values: Result[] = [];
    try {
      for (let i = 0; i < operands.length; i++) {
        values.push(operands[i](doc));
        if (i < deciding && isNullish(values[i])) break;
      }
    } catch (error) {
      // An earlier operand of the wrong type is the first fault.
      if (deciding === Infinity && error instanceof DatabaseError) apply([...values, null]);
      throw error;
    }
    return apply(values);
  };
}

/** An operator whose operand is `{}` and whose value is new each time. */
export function generator(generate: Evaluator): Operator {
  return (operand, scope, name) => {
    const isEmpty = isDoc(operand) ? operand.size === 0 : Array.isArray(operand) && operand.length === 0;
    if (!isEmpty) fail(name === "$rand" ? 3040501 : "FailedToParse", `${name} does not accept arguments`);
    scope.markVarying();
    return (doc) => once(() => generate(doc));
  };
}

/** The names that an operator's object must have, and those that it may have. */
export interface Parameters<Required extends string, Optional extends string> {
  readonly required: readonly Required[];
  readonly optional?: readonly Optional[];
  /** The code of every complaint about the object. */
  readonly code: Code;
}

export type Named<Required extends string, Optional extends string, T> = Record<Required, T> &
  Partial<Record<Optional, T>>;

export function readNamed<Required extends string, Optional extends string = never>(
  operand: Value,
  name: string,
  { required, optional = [], code }: Parameters<Required, Optional>,
): Named<Required, Optional, Value> {
  if (!isDoc(operand)) fail(code, `${name} expects an object of named arguments but found: ${typeName(operand)}`);
  const known: string[] = [...required, ...optional];
  for (const field of operand.keys()) {
    if (!known.includes(field)) fail(code, `${name} found an unknown argument: ${field}`);
  }
  for (const field of required) {
    if (!operand.has(field)) fail(code, `${name} requires '${field}' to be specified`);
  }
  return Object.fromEntries(operand) as Named<Required, Optional, Value>;
}

/** An operator whose operand is an object of expressions. */
export function named<Required extends string, Optional extends string = never>(
  parameters: Parameters<Required, Optional>,
  build: (operands: Named<NoInfer<Required>, NoInfer<Optional>, Evaluator>, name: string, scope: Scope) => Evaluator,
): Operator {
  return (operand, scope, name) => {
    const specs: [string, Value][] = Object.entries(readNamed(operand, name, parameters));
    const operands = Object.fromEntries(specs.map(([field, spec]) => [field, scope.compile(spec)]));
    return build(operands as Named<Required, Optional, Evaluator>, name, scope);
  };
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

/** The text of a string or of a symbol. */
export function textOf(value: Result): string | undefined {
  return typeof value === "string" ? value : value instanceof BSONSymbol ? value.value : undefined;
}

/** The value of a number of any type that is whole and fits 64 bits. */
export function exactInteger(value: Result): bigint | undefined {
  if (typeof value === "bigint") return value;
  if (!isNumeric(value) || !Number.isInteger(toNumber(value))) return undefined;
  const whole = wholePart(value, "down") as bigint;
  return fitsLong(whole) && compareNumbers(whole, value) === 0 ? whole : undefined;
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
