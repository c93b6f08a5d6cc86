// The operators that define variables: $let, and those that run an expression for each element of an array.

import { assert, fail } from "../../base/errors.ts";
import { isDoc, isNullish, isTruthy, doc as makeDoc, type Value } from "../../base/values.ts";
import type { VariableCell } from "../context.ts";
import { checkVariableName } from "../paths.ts";
import { fold } from "../slicing.ts";
import type { Binding, Coder, ElementVisitor, Source } from "./generated/coder.ts";
import { buildArray, ValueSize } from "./limits.ts";
import { expectArray, expectInt32, expectString, type Result, readNamed, wrongOperand } from "./operands.ts";
import {
  type Compiler,
  compileAll,
  compileNamed,
  deferred,
  type Evaluator,
  inEngine,
  namedShape,
  type OperandShape,
  type Operator,
  type OperatorTable,
} from "./operator.ts";
import { argumentOf, type Expression, type OperatorCall } from "./tree.ts";

/** The arguments that name a loop's variables, with the name that each has by default. */
const LOOP_VARIABLES = { as: "this", arrayIndexAs: "IDX" };

/** The call's variables are in the order of `defaults`, and its last argument is the one named `body`. */
function loopShape(
  body: string,
  required: string[],
  optional: string[],
  code: number,
  defaults: Record<string, string> = LOOP_VARIABLES,
): OperandShape {
  const naming = Object.keys(defaults);
  const parseOuter = namedShape({
    required: [...required, body],
    optional: [...optional, ...naming],
    options: [body, ...naming],
    code,
  });
  return (operand, operator, parse) => {
    const { args, names = [], options } = parseOuter(operand, operator, parse);
    assert(options !== undefined, "a loop has a body");
    const variables = naming.map((field) => readVariable(options.get(field), operator) ?? defaults[field]);
    if (variables.some((name, i) => variables.indexOf(name) < i)) {
      fail(9375802, `${operator} cannot define two variables with the same name`);
    }
    const inner = parse(options.get(body) ?? null, variables);
    options.delete(body);
    return { kind: "call", operator, args: [...args, inner], names: [...names, body], options, variables };
  };
}

function readVariable(text: Result, operator: string): string | undefined {
  if (text === undefined) return undefined;
  const name = expectString(text, "FailedToParse", `A variable's name in ${operator}`);
  checkVariableName(name);
  return name;
}

/** Compiles the last argument, with a cell for each variable that the call defines. */
function compileBody(
  { args, variables = [] }: OperatorCall,
  compiler: Compiler,
): { cells: VariableCell[]; body: Evaluator } {
  const cells = variables.map((): VariableCell => ({ value: undefined }));
  return { cells, body: compiler.bind(variables.map((name, i) => [name, cells[i]])).compile(args[args.length - 1]) };
}

/** Compiles the arguments of a loop but for its body. */
function compileOuter({ args, names }: OperatorCall, compiler: Compiler): Record<string, Evaluator> {
  return compileNamed({ args: args.slice(0, -1), names }, compiler);
}

/** Writes the last argument, which `write` is given, with these bindings for the variables that the call defines. */
function inScope<T>(call: OperatorCall, coder: Coder, bindings: readonly Binding[], write: (body: Expression) => T): T {
  const { args, variables = [] } = call;
  return coder.withVariables(variables, bindings, () => write(args[args.length - 1]));
}

/** Works like `Coder.each` for a loop's input. Its result is an array or null. */
function eachOfInput(call: OperatorCall, coder: Coder, visit: (item: Binding, index: Binding) => void): Source {
  const input = coder.each(argumentOf(call, "input") as Expression, (item, index) => visit(item, coder.bind(index)));
  return coder.variable(`Array.isArray(${input}) ? ${input} : ${coder.call(isNullish, input)} ? null : abandon()`);
}

/** Returns the members of a row for an operator that gives its elements one by one. */
function streaming(
  stream: (call: OperatorCall, coder: Coder, visit: ElementVisitor, isLazy?: boolean) => Source,
): Pick<Operator, "generate" | "generateEach"> {
  return {
    generateEach: stream,
    generate(call, coder, isLazy) {
      const items = coder.variable("[]");
      const input = stream(call, coder, (item) => coder.line(`${items}.push(${item.read(isLazy)});`), isLazy);
      return `${input} === null ? null : ${items}`;
    },
  };
}

const letOperator: Operator = {
  parse(operand, operator, parse) {
    const text = readNamed(operand, operator, { required: ["vars", "in"], code: 16874 });
    if (!isDoc(text.vars)) wrongOperand(10065, "$let's 'vars'", "an object", text.vars);
    const variables = [...text.vars.keys()];
    for (const name of variables) checkVariableName(name);
    const inputs = Array.from(text.vars.values(), (input) => parse(input));
    return { kind: "call", operator, args: [...inputs, parse(text.in, variables)], variables };
  },
  format: (args, { variables = [] }) =>
    makeDoc({ vars: new Map(variables.map((name, i) => [name, args[i]])), in: args.at(-1) }),
  compile(call, compiler) {
    const inputs = compileAll(call.args.slice(0, -1), compiler);
    const { cells, body } = compileBody(call, compiler);
    return (doc) => {
      for (let i = 0; i < inputs.length; i++) cells[i].value = inputs[i](doc);
      return body(doc);
    };
  },
  generate(call, coder, isLazy) {
    const inputs = call.args.slice(0, -1).map((input) => coder.bind(coder.value(input, true)));
    return inScope(call, coder, inputs, (body) => coder.value(body, isLazy));
  },
};

function compileMap(call: OperatorCall, compiler: Compiler): Evaluator {
  const { input } = compileOuter(call, compiler);
  const { cells, body } = compileBody(call, compiler);
  const [item, index] = cells;
  return (doc) => {
    const items = input(doc);
    if (isNullish(items)) return null;
    const values = expectArray(items, 16883, "$map's input");
    return buildArray(values.length, "$map", (at) => {
      item.value = values[at];
      index.value = at;
      return body(doc) ?? null;
    });
  };
}

/** Numbers are not measured, since no attempt lasts long enough to make too many. */
function streamMap(call: OperatorCall, coder: Coder, visit: ElementVisitor, isLazy = true): Source {
  const [size, count] = [coder.variable("undefined"), coder.variable("0")];
  return eachOfInput(call, coder, (item, index) => {
    const value = coder.variable(`${inScope(call, coder, [item, index], (body) => coder.value(body, isLazy))} ?? null`);
    coder.line(`if (typeof ${value} !== "number") (${size} ??= new ${coder.datum(ValueSize)}("")).add(${value});`);
    visit(coder.bind(value), coder.variable(`${count}++`));
  });
}

function readLimit(value: Result): number {
  if (isNullish(value)) return Infinity;
  const limit = expectInt32(value, 327391, "$filter's limit");
  return limit > 0 ? limit : wrongOperand(327392, "$filter's limit", "greater than 0", value);
}

function compileArrayFilter(call: OperatorCall, compiler: Compiler): Evaluator {
  const { input, limit } = compileOuter(call, compiler);
  const { cells, body } = compileBody(call, compiler);
  const [item, index] = cells;
  return (doc) => {
    const value = input(doc);
    if (isNullish(value)) return null;
    const items = expectArray(value, 28651, "$filter's input");
    if (items.length === 0) return items;
    const most = readLimit(limit?.(doc));
    return fold<Value[]>(Array, (kept, at) => {
      item.value = items[at];
      index.value = at;
      if (isTruthy(body(doc))) kept.push(items[at]);
      return at + 1 < items.length && kept.length < most;
    });
  };
}

/** At the limit the loop goes on, because an input that streams may yet fail. */
function streamArrayFilter(call: OperatorCall, coder: Coder, visit: ElementVisitor): Source {
  const limit = argumentOf(call, "limit");
  const most = limit && coder.variable(coder.call(readLimit, coder.value(limit)));
  const count = coder.variable("0");
  return eachOfInput(call, coder, (item, index) => {
    if (most) coder.line(`if (${count} === ${most}) continue;`);
    const passes = inScope(call, coder, [item, index], (body) => coder.test(body));
    coder.block(`if (${passes})`, () => visit(item, coder.variable(`${count}++`)));
  });
}

function compileReduce(call: OperatorCall, compiler: Compiler): Evaluator {
  const { input, initialValue } = compileOuter(call, compiler);
  const { cells, body } = compileBody(call, compiler);
  const [item, index, total] = cells;
  return (doc) => {
    const value = input(doc);
    if (isNullish(value)) return null;
    const items = expectArray(value, 40080, "$reduce's input");
    return fold(
      () => ({ value: initialValue(doc) }),
      (sum, at) => {
        if (at === items.length) return false;
        total.value = sum.value;
        item.value = items[at];
        index.value = at;
        sum.value = body(doc);
        return true;
      },
    ).value;
  };
}

function generateReduce(call: OperatorCall, coder: Coder, isLazy: boolean): Source {
  const total = coder.variable(coder.value(argumentOf(call, "initialValue") as Expression, isLazy));
  const input = eachOfInput(call, coder, (item, index) => {
    const next = inScope(call, coder, [item, index, coder.bind(total)], (body) => coder.value(body, isLazy));
    coder.line(`${total} = ${next};`);
  });
  return `${input} === null ? null : ${total}`;
}

export const VARIABLE_OPERATORS: OperatorTable = {
  $let: { ...letOperator, lower: inEngine("bind") },
  $map: deferred({
    parse: loopShape("in", ["input"], [], 16878),
    compile: compileMap,
    ...streaming(streamMap),
    lower: inEngine("map"),
  }),
  $filter: deferred({
    parse: loopShape("cond", ["input"], ["limit"], 28646),
    compile: compileArrayFilter,
    ...streaming(streamArrayFilter),
    lower: inEngine("filter", 2),
  }),
  $reduce: deferred({
    parse: loopShape("in", ["input", "initialValue"], [], 40075, { ...LOOP_VARIABLES, valueAs: "value" }),
    compile: compileReduce,
    generate: generateReduce,
    lower: ([first, second, body], _, { names = [] }) => ({
      operator: "reduce",
      operands: names[0] === "input" ? [first, second, body] : [second, first, body],
    }),
  }),
};
