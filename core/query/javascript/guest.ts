// Source text that runs inside the sandbox: the other end of transfer.ts, and the ways of calling a script.
import { GUEST_TYPES } from "./guest-types.ts";

/** A function that takes the host's one callback, and gives the function through which the host calls in. */
export const GUEST = String.raw`(function (callHost) {
"use strict";
const { parse, stringify } = JSON;
const evaluate = eval;
const textOf = String;
const MAX_DEPTH = 150;
${GUEST_TYPES}

const REVIVERS = {
  nan: () => NaN,
  undefined: () => undefined,
  date: (ms) => new Date(ms),
  oid: (str) => ({ __proto__: ObjectId.prototype, str }),
  long: NumberLong,
  decimal: NumberDecimal,
  binary: BinData,
  timestamp: Timestamp,
  regex: (source, flags) => new RegExp(source, flags.replace(/[^imsu]/g, "")),
  code(source) {
    try { return compile(source); } catch { return Code(source); }
  },
  min: () => MinKey,
  max: () => MaxKey,
};

function receive(text) {
  const [values, patches] = parse(text);
  for (const [path, tag, first, second] of patches) {
    let owner = values;
    for (let i = 0; i < path.length - 1; i++) owner = owner[path[i]];
    owner[path[path.length - 1]] = REVIVERS[tag](first, second);
  }
  return values;
}

// The arguments of the call, while its result may hold documents of theirs that a script cannot keep exactly.
let given;
let origins;

function originOf(object) {
  if (given === undefined) return null;
  if (origins === undefined) {
    origins = new Map();
    const visit = (value, path) => {
      if (origins.has(value) || path.length > MAX_DEPTH) return;
      origins.set(value, path);
      for (const name of Object.keys(value)) {
        if (typeof value[name] === "object" && value[name] !== null) visit(value[name], [...path, name]);
      }
    };
    visit(given, []);
  }
  return origins.get(object) ?? null;
}

function pack(value, depth) {
  switch (typeof value) {
    case "string":
    case "boolean":
      return value;
    case "number":
      return Object.is(value, -0) ? ["number", "-0"] : Number.isFinite(value) ? value : ["number", String(value)];
    case "undefined":
      return null;
    case "function":
      return value === MinKey ? ["min"] : value === MaxKey ? ["max"] : ["code", String(value)];
    case "object":
      return value === null ? null : packObject(value, depth);
    default:
      throw new TypeError("A " + typeof value + " cannot be converted to BSON");
  }
}

function packObject(value, depth) {
  if (depth > MAX_DEPTH) throw new RangeError("A value is circular, or nests deeper than " + MAX_DEPTH + " levels");
  if (Array.isArray(value)) {
    const packed = ["array"];
    for (let i = 0; i < value.length; i++) packed.push(pack(value[i], depth + 1));
    return packed;
  }
  if (Object.getPrototypeOf(value) !== Object.prototype) {
    if (value instanceof Date) return ["date", value.getTime() || 0];
    if (value instanceof ObjectId) return ["oid", value.str];
    if (value instanceof NumberInt) return ["int", value.value];
    if (value instanceof NumberLong) return ["long", value.exactValueString];
    if (value instanceof NumberDecimal) return ["decimal", value.digits];
    if (value instanceof BinData) return ["binary", value.type, value.data];
    if (value instanceof Timestamp) return ["timestamp", value.t, value.i];
    if (value instanceof RegExp) return ["regex", value.source, value.flags];
    if (value instanceof Code) return ["code", value.code];
  }
  const packed = ["object", originOf(value)];
  for (const name of Object.keys(value)) packed.push(name, pack(value[name], depth + 1));
  return packed;
}

function host(...values) {
  return parse(callHost(textOf(stringify(pack(values, 0)))));
}

function parses(body) {
  try { return Boolean(Function(body)); } catch { return false; }
}

// A script is a function, an expression, the body of a function, or statements whose last gives the result.
function compile(source) {
  const code = source.trimEnd().replace(/;$/, "");
  const start = code.replace(/^(?:\s+|\/\/.*|\/\*[^]*?\*\/)+/, "");
  const isExpression = start[0] !== "{" && parses("return (" + code + "\n)");
  if (/^function\b/.test(start) && isExpression) {
    const made = evaluate("(" + code + "\n)");
    return typeof made === "function" ? made : () => made;
  }
  if (isExpression) return Function("return (" + code + "\n)");
  const body = Function(source);
  try {
    // This parses the source as a script, which cannot have a top-level return, and runs none of it.
    evaluate("throw null; if (false) {" + source + "\n}");
  } catch (error) {
    if (error !== null) return body;
  }
  return Function("return eval(" + stringify(source) + ")");
}

const scripts = [];
let emitted;

function emit(key, value) {
  if (arguments.length !== 2) throw new TypeError("emit takes 2 arguments: a key and a value");
  emitted.push(["object", null, "k", pack(key, 0), "v", pack(value, 0)]);
}

const ACTIONS = {
  // Compiling a script can run it, as in "function () {}()". This only parses it.
  parse(_, [source]) {
    const code = source.trimEnd().replace(/;$/, "");
    if (!parses("return (" + code + "\n)")) Function(source);
    return null;
  },
  define(_, [values]) {
    for (const name of Object.keys(values)) Reflect.set(globalThis, name, values[name]);
    return null;
  },
  test(script, [document]) {
    globalThis.obj = document;
    return Boolean(script.call(document));
  },
  call: (script, values) => pack(script(...values), 0),
  fold: (script, [state, calls]) => pack(calls.reduce((sum, values) => script(sum, ...values), state), 0),
  map(script, [document]) {
    emitted = ["array"];
    globalThis.emit = emit;
    script.call(document);
    return emitted;
  },
};

return (request) => {
  try {
    const values = receive(request);
    const [action, id, needsOrigins, source] = values.pop();
    if (source !== null) scripts[id] ??= compile(source);
    given = needsOrigins ? values : undefined;
    origins = undefined;
    return textOf(stringify(ACTIONS[action](scripts[id], values)));
  } catch (error) {
    // Making text of an object can run a script, which the host could not suspend. So it gets only strings.
    let message = "";
    try { message = textOf(error); } catch {}
    throw message;
  }
};
})`;
