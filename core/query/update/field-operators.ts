// The update operators on single fields. `$rename` is two modifiers: a removal at the source, and a move to the
// destination.
import { compareNumbers, compareValues, identical } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { childOf, indexOfPart } from "../../base/field-values.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isDoc, isNumeric, type Numeric, toNumber, typeName, typeOf, type Value } from "../../base/values.ts";
import { add, bitAnd, bitOr, bitXor, type Integer, isIntegerType, multiply } from "../numbers/arithmetic.ts";
import { pathsOverlap } from "../paths.ts";
import { describeId } from "./storage.ts";
import {
  isDynamicPart,
  type Modifier,
  type ModifierCompiler,
  type ModifierContext,
  parseUpdatePath,
  REMOVED,
  UNCHANGED,
} from "./tree.ts";

const BIT_OPERATIONS = new Map(Object.entries({ and: bitAnd, or: bitOr, xor: bitXor }));

export const FIELD_MODIFIERS: Record<string, ModifierCompiler> = {
  $set: (operand) => ({ apply: (current) => (identical(current, operand) ? UNCHANGED : operand) }),
  $setOnInsert: (operand) => ({
    apply: (current, context) => (!context.isInsert || identical(current, operand) ? UNCHANGED : operand),
  }),
  $unset: () => ({ apply: (current) => (current === undefined ? UNCHANGED : REMOVED) }),
  $inc: arithmetic("$inc", "increment", add, (operand) => operand),
  $mul: arithmetic("$mul", "multiply", multiply, (operand) => multiply(operand, 0)),
  $min: extreme(-1),
  $max: extreme(1),
  $currentDate: compileCurrentDate,
  $bit: compileBit,
};

function wrongTypeMessage(operator: string, wanted: string, current: Value, context: ModifierContext): string {
  return (
    `Cannot apply ${operator} to a value of non-${wanted} type. {${describeId(context.original)}} has the field ` +
    `'${context.path.at(-1)}' of non-${wanted} type ${typeName(current)}`
  );
}

function arithmetic(
  operator: string,
  verb: string,
  combine: (left: Numeric, right: Numeric) => Numeric,
  initial: (operand: Numeric) => Numeric,
): ModifierCompiler {
  return (operand, path) => {
    if (!isNumeric(operand)) {
      fail("TypeMismatch", `Cannot ${verb} with non-numeric argument: {${path}: ${formatValue(operand)}}`);
    }
    return {
      apply: (current, context) => {
        if (current === undefined) return initial(operand);
        if (!isNumeric(current)) fail("TypeMismatch", wrongTypeMessage(operator, "numeric", current, context));
        const result = combine(operand, current);
        if (!isIntegerType(result) && isIntegerType(current) && isIntegerType(operand)) {
          fail(
            "BadValue",
            `Failed to apply ${operator} operations to current value (${current}) for document ` +
              `{${describeId(context.original)}}: the result does not fit in a long`,
          );
        }
        const isSame = compareNumbers(result, current) === 0 && typeOf(result) === typeOf(current);
        return isSame && !Number.isNaN(toNumber(result)) ? UNCHANGED : result;
      },
    };
  };
}

function extreme(direction: number): ModifierCompiler {
  return (operand, _path, { collator }) => ({
    apply: (current) =>
      current === undefined || compareValues(operand, current, collator) * direction > 0 ? operand : UNCHANGED,
  });
}

function compileCurrentDate(operand: Value): Modifier {
  if (typeof operand === "boolean") return { apply: (_current, context) => context.now.date() };
  if (!isDoc(operand)) {
    fail(
      "BadValue",
      `${typeName(operand)} is not valid type for $currentDate. Please use a boolean ('true') or a $type expression ` +
        "({$type: 'timestamp/date'}).",
    );
  }
  for (const name of operand.keys()) {
    if (name !== "$type") fail("BadValue", `Unrecognized $currentDate option: ${name}`);
  }
  const type = operand.get("$type");
  if (type !== "date" && type !== "timestamp") {
    fail(
      "BadValue",
      "The '$type' string field is required to be 'date' or 'timestamp': {$currentDate: {field : {$type: 'date'}}}",
    );
  }
  return { apply: (_current, context) => context.now[type]() };
}

function compileBit(operand: Value): Modifier {
  const format = "{$bit: {field: {and/or/xor: #}}";
  if (!isDoc(operand)) {
    fail(
      "BadValue",
      `The $bit modifier is not compatible with a ${typeName(operand)}. ` +
        `You must pass in an embedded document: ${format}`,
    );
  }
  if (operand.size === 0) fail("BadValue", `You must pass in at least one bitwise operation. The format is: ${format}`);
  const steps = Array.from(operand, ([name, mask]) => compileBitStep(name, mask));
  return {
    apply: (current, context) => {
      if (current !== undefined && !isIntegerType(current))
        fail("BadValue", wrongTypeMessage("$bit", "integer", current, context));
      const result = steps.reduce<Integer>((value, step) => step(value), current ?? 0);
      return result === current ? UNCHANGED : result;
    },
  };
}

function compileBitStep(name: string, mask: Value): (value: Integer) => Integer {
  const operation =
    BIT_OPERATIONS.get(name) ??
    fail("BadValue", `The $bit modifier only supports 'and', 'or', and 'xor', not '${name}'`);
  if (!isIntegerType(mask)) {
    fail(
      "BadValue",
      `The $bit modifier field must be an Integer(32/64 bit); a '${typeName(mask)}' is not supported here`,
    );
  }
  return (value) => operation(value, mask);
}

/** Checks a `$rename` operand and returns the destination's path. */
export function parseDestination(from: string, to: Value): string[] {
  const shown = `${from}: ${formatValue(to)}`;
  if (typeof to !== "string") fail("BadValue", `The 'to' field for $rename must be a string: ${shown}`);
  const destination = parseUpdatePath(to);
  if (to.includes("\0")) fail("BadValue", "The 'to' field for $rename cannot contain an embedded null byte");
  if (from === to) fail("BadValue", `The source and target field for $rename must differ: ${shown}`);
  if (pathsOverlap(from, to)) {
    fail("BadValue", `The source and target field for $rename must not be on the same path: ${shown}`);
  }
  if (from.split(".").some(isDynamicPart)) fail("BadValue", `The source field for $rename may not be dynamic: ${from}`);
  if (destination.some(isDynamicPart)) fail("BadValue", `The destination field for $rename may not be dynamic: ${to}`);
  return destination;
}

/** Nothing else in the update may touch the source, so it can be read from the original document. */
export function moveFrom(source: readonly string[]): Modifier {
  return {
    apply: (_current, { original, path }) => {
      const value = readSource(original, source);
      if (value === undefined) return UNCHANGED;
      refuseArrays(original, source, "source");
      refuseArrays(original, path, "destination");
      return value;
    },
  };
}

function readSource(document: Doc, parts: readonly string[]): Value | undefined {
  let value: Value | undefined = document;
  for (const part of parts) {
    if (value === undefined) break;
    if (!isDoc(value) && !(Array.isArray(value) && indexOfPart(part) !== undefined)) {
      fail(
        "PathNotViable",
        `cannot use the part (${part} of ${parts.join(".")}) to traverse the element (${formatValue(value)})`,
      );
    }
    value = childOf(value, part);
  }
  return value;
}

function refuseArrays(document: Doc, parts: readonly string[], role: string): void {
  let value: Value | undefined = document;
  for (const part of parts.slice(0, -1)) {
    value = childOf(value, part);
    if (!Array.isArray(value)) continue;
    fail(
      "BadValue",
      `The ${role} field cannot be an array element, '${parts.join(".")}' in doc with ${describeId(document)} has an ` +
        `array field called '${part}'`,
    );
  }
}
