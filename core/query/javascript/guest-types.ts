// Source text that runs inside the sandbox: BSON's types and the helpers that MongoDB gives to scripts.
// `host(name, ...values)` calls `callHostFunction` in session.ts.

export const GUEST_TYPES = String.raw`
function type(name, read, methods) {
  const make = function (...given) {
    return Object.assign(Object.create(make.prototype), read(...given));
  };
  Object.defineProperty(make, "name", { value: name });
  for (const [key, value] of Object.entries({ tojson: methods.toString, ...methods })) {
    Object.defineProperty(make.prototype, key, { value, writable: true });
  }
  return (globalThis[name] = make);
}

const ObjectId = type("ObjectId", (hex) => {
  const str = hex === undefined ? host("newObjectId") : String(hex).toLowerCase();
  if (!/^[0-9a-f]{24}$/.test(str)) throw new Error("An ObjectId takes 24 hexadecimal digits");
  return { str };
}, {
  valueOf() { return this.str; },
  toHexString() { return this.str; },
  toString() { return 'ObjectId("' + this.str + '")'; },
  toJSON() { return { $oid: this.str }; },
  equals(other) { return this.str === other?.str; },
  getTimestamp() { return new Date(parseInt(this.str.slice(0, 8), 16) * 1000); },
});

const NumberLong = type("NumberLong", (value = 0) => {
  const exact = BigInt(typeof value === "number" ? Math.trunc(value) : String(value.exactValueString ?? value));
  if (exact !== BigInt.asIntN(64, exact)) throw new RangeError("NumberLong is out of range");
  return { floatApprox: Number(exact), exactValueString: String(exact) };
}, {
  valueOf() { return this.floatApprox; },
  toNumber() { return this.floatApprox; },
  toString() {
    const digits = this.exactValueString;
    return "NumberLong(" + (Math.abs(this.floatApprox) < 2 ** 31 ? digits : '"' + digits + '"') + ")";
  },
  toJSON() { return { $numberLong: this.exactValueString }; },
});

const NumberInt = type("NumberInt", (value = 0) => ({ value: value | 0 }), {
  valueOf() { return this.value; },
  toNumber() { return this.value; },
  toString() { return "NumberInt(" + this.value + ")"; },
  toJSON() { return this.value; },
});

const NumberDecimal = type("NumberDecimal", (value = 0) => ({
  digits: typeof value === "number" ? value.toPrecision(15) : String(value.digits ?? value),
}), {
  toString() { return 'NumberDecimal("' + this.digits + '")'; },
  toJSON() { return { $numberDecimal: this.digits }; },
});

const BinData = type("BinData", (type, data) => ({ type, data, len: (data.replace(/=+$/, "").length * 3) >> 2 }), {
  base64() { return this.data; },
  hex() { return host("recode", this.data, "base64", "hex"); },
  subtype() { return this.type; },
  length() { return this.len; },
  toString() {
    if (this.type !== 4 || this.len !== 16) return "BinData(" + this.type + ',"' + this.data + '")';
    return 'UUID("' + this.hex().replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-") + '")';
  },
  toJSON() { return { $binary: this.data, $type: this.type.toString(16).padStart(2, "0") }; },
});

const Timestamp = type("Timestamp", (t = 0, i = 0) => ({ t, i }), {
  getTime() { return this.t; },
  getInc() { return this.i; },
  toString() { return "Timestamp(" + this.t + ", " + this.i + ")"; },
  toJSON() { return { $timestamp: { t: this.t, i: this.i } }; },
});

const Code = type("Code", (code = "") => ({ code: String(code) }), { toString() { return this.code; } });

function singleton(name, field) {
  const self = () => self;
  const text = () => '{ "' + field + '" : 1 }';
  return (globalThis[name] = Object.assign(self, { toJSON: () => ({ [field]: 1 }), tojson: text, toString: text }));
}
const MinKey = singleton("MinKey", "$minKey");
const MaxKey = singleton("MaxKey", "$maxKey");

Object.defineProperty(Date.prototype, "tojson", {
  value() { return 'ISODate("' + this.toISOString().replace(".000", "") + '")'; },
  writable: true,
});

for (const [prototype, name, value] of [
  [RegExp.prototype, "toJSON", function () { return { $regex: this.source, $options: this.flags }; }],
  [String.prototype, "ltrim", String.prototype.trimStart],
  [String.prototype, "rtrim", String.prototype.trimEnd],
]) {
  Object.defineProperty(prototype, name, { value, writable: true });
}

function tojson(value, indent = "", oneLine = false) {
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value?.tojson === "function") return value.tojson();
  if (typeof value !== "object" || value === null || value instanceof RegExp) return String(value);
  if (!oneLine && indent === "") {
    const short = tojson(value, "", true);
    if (short.length < 80) return short;
  }
  const isArray = Array.isArray(value);
  const [open, close] = isArray ? "[]" : "{}";
  const items = Object.entries(value).map(
    ([name, item]) => (isArray ? "" : JSON.stringify(name) + " : ") + tojson(item, indent + "\t", oneLine),
  );
  if (items.length === 0) return open + " " + close;
  if (oneLine) return open + " " + items.join(", ") + " " + close;
  return open + items.map((item) => "\n\t" + indent + item).join(",") + "\n" + indent + close;
}

function assert(holds, message) {
  if (!holds) throw new Error(message === undefined ? "assert failed" : "assert failed : " + message);
}
assert.eq = (left, right, message) => assert(left == right || tojson(left) === tojson(right), message);
assert.neq = (left, right, message) => assert(left != right, message);

const HexData = (type, hex) => BinData(type, host("recode", hex, "hex", "base64"));
Object.assign(globalThis, {
  tojson,
  assert,
  HexData,
  doassert(message) { throw new Error(message); },
  tojsononeline: (value) => tojson(value, "", true),
  UUID: (hex = host("newUuid")) => HexData(4, hex.replaceAll("-", "")),
  MD5: (hex) => HexData(5, hex),
  DBRef: function ($ref, $id, $db) { return $db === undefined ? { $ref, $id } : { $ref, $id, $db }; },
  ISODate: function (text) {
    if (text === undefined) return new Date();
    const date = new Date(/[T ][\d:.]+$/.test(text) ? text.replace(" ", "T") + "Z" : text);
    if (Number.isNaN(date.getTime())) throw new Error("invalid ISO date: " + text);
    return date;
  },
  hex_md5: (text) => host("md5", text),
  bsonWoCompare: (left, right) => host("compare", left, right),
  sleep(ms) { for (let left = ms; left !== 0; ) left = host("sleep", left); },
  isString: (value) => typeof value === "string",
  isNumber: (value) => typeof value === "number",
  isObject: (value) => typeof value === "object",
  print() {},
  printjson() {},
  printjsononeline() {},
});

Object.assign(Array, {
  sum: (items) => (items.length === 0 ? null : items.reduce((total, item) => total + item)),
  avg: (items) => (items.length === 0 ? null : Array.sum(items) / items.length),
  stdDev(items) {
    const mean = Array.avg(items);
    return Math.sqrt(Array.avg(items.map((item) => (item - mean) ** 2)));
  },
  contains: (items, wanted) => items.some((item) => item == wanted),
  unique: (items) => items.filter((item, at) => items.findIndex((other) => other == item) === at),
  tojson,
});

Object.assign(Object, {
  extend(target, source, deep) {
    for (const [name, value] of Object.entries(source ?? {})) {
      const copies = deep && (Array.isArray(value) || value?.constructor === Object);
      target[name] = copies ? Object.extend(Array.isArray(value) ? [] : {}, value, true) : value;
    }
    return target;
  },
  merge: (base, changes, deep) => Object.extend(Object.extend({}, base, deep), changes, deep),
  keySet: Object.keys,
  bsonsize: (document) => host("size", document),
});
`;
