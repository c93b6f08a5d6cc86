// Writes tables.json from Debian's `unicode-cldr-core` and `unicode-data` packages:
//
//   node core/tools/packaging/collation-tables.mjs [/usr/share/unicode]
//
// Stored index keys depend on the result, and no index records its table, so a change needs a new file format.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { brotliCompressSync } from "node:zlib";

const SOURCE = process.argv[2] ?? "/usr/share/unicode";
/** CLDR has these, and MongoDB does not. */
const NEWER_LOCALES = ["br", "ceb", "ff", "ff_Adlm", "ku", "no", "root", "sa", "tk", "uz", "wo", "xh"];
const HIDDEN_TYPES = /^private-|^digits-after$/;
/** Variants that are large and rare, or that need rules which tailoring.ts lacks. They are refused by name. */
const OMITTED_TYPES = ["big5han", "emoji", "eor", "gb2312han", "searchjl", "unihan", "zhuyin"];
const PARENTS = { nb: "no", nn: "no" };
const IMPORT_NAMES = { und: "root", phonebk: "phonebook", trad: "traditional", dict: "dictionary" };
const HAN_PRIMARIES = [0xfb3f, 0xfbc0];

const read = (path) => readFileSync(join(SOURCE, path), "utf8");
const hex = (digits) => Number.parseInt(digits, 16);
const textOf = (codePoints) => String.fromCodePoint(...codePoints.trim().split(" ").map(hex));
const pack = (value) => brotliCompressSync(JSON.stringify(value)).toString("base64");

/** The root order, for decomposed text only. Each first primary is given as the step from the one before. */
function readRoot() {
  const root = { texts: [], steps: [], rests: [], lastPunctuation: 0 };
  let previous = 0;
  for (const [, codePoints, elements] of read("cldr/common/uca/allkeys_CLDR.txt").matchAll(/^([\dA-F ]+); (\S+)/gm)) {
    const text = textOf(codePoints);
    if (text !== text.normalize("NFD") && [...text].length === 1) continue;
    const [primary, ...rest] = elements.match(/[\dA-F]{4}/g).map(hex);
    if (elements.startsWith("[*")) root.lastPunctuation = Math.max(root.lastPunctuation, primary);
    root.texts.push(text.normalize("NFD"));
    root.steps.push(primary - previous);
    root.rests.push(rest.join(" "));
    previous = primary;
  }
  return root;
}

/** The range of primaries of each script, and of the groups before the scripts, such as `PUNCTUATION`. */
function readGroups() {
  const text = read("cldr/common/uca/FractionalUCA.txt");
  const scripts = new Map(Array.from(text.matchAll(/^(\w+);.*?# (\w{4}) /gm), ([, point, script]) => [point, script]));
  const starts = [];
  for (const section of text.split(/^FDD1 /m).slice(1)) {
    const [, sample, title] = /^(\w+);.*# (\S+)/.exec(section);
    const primary = /^\w+;.*\t\[([\dA-F]{4})\./m.exec(section)?.[1];
    const script = title === "HANGUL" ? "Hang" : scripts.get(sample);
    if (primary && hex(primary) < 0xfb00) starts.push([script === "Zyyy" ? title : script, hex(primary)]);
  }
  const ranges = starts.map(([name, start], i) => [name, [start, starts[i + 1]?.[1] ?? 0xfb00]]);
  return { ...Object.fromEntries(ranges), Hani: HAN_PRIMARIES };
}

function readCharacters() {
  const rows = read("UnicodeData.txt")
    .trim()
    .split("\n")
    .map((line) => line.split(";"));
  const ideographs = /^\[Unified_Ideograph (.*)\]/m.exec(read("cldr/common/uca/FractionalUCA.txt"))[1];
  return {
    combiningClasses: rows.filter((row) => row[3] !== "0").map((row) => [textOf(row[0]), Number(row[3])]),
    digitZeros: rows.filter((row) => row[2] === "Nd" && row[6] === "0").map((row) => hex(row[0])),
    ideographs: ideographs.split(" ").map((range) => [hex(range), hex(range.split("../../query").at(-1))]),
  };
}

function readLocale(name) {
  const xml = read(`cldr/common/collation/${name}.xml`).replace(/<!--.*?-->/gs, "");
  const types = new Map();
  for (const [, attributes, body] of xml.matchAll(/<collation\s([^>]*[^/])>(.*?)<\/collation\s*>/gs)) {
    const type = /type=["'](.*?)["']/.exec(attributes)[1];
    const isShortStroke = type === "stroke" && /alt=.short/.test(attributes);
    if (!/alt=/.test(attributes) || isShortStroke) types.set(type, /CDATA\[(.*)\]\]>/s.exec(body)?.[1] ?? "");
  }
  const parentName = PARENTS[name] ?? (name.includes("_") ? name.replace(/_[^_]*$/, "") : "root");
  const parent = name === "root" ? { types: [] } : readLocale(parentName);
  const defaultType = /<defaultCollation>(.*?)</.exec(xml)?.[1] ?? parent.defaultType;
  return { types: new Map([...parent.types, ...types]), defaultType };
}

function unescapeText(text) {
  return text.replace(/\\u(\w{4})|\\U(\w{8})|\\(.)/gs, (_, short, long, plain) => plain ?? textOf(short ?? long));
}

/** `a-d` stands for `abcd`. */
function expandRanges(text) {
  return text.replace(/(.)\0(.)/gsu, (_, first, last) => {
    const [from, to] = [first.codePointAt(0), last.codePointAt(0)];
    return String.fromCodePoint(...Array.from({ length: to - from + 1 }, (_item, i) => from + i));
  });
}

const TOKEN =
  /#.*|'(?:\\.|[^'])*'|\[(?:[^[\]]|\[[^\]]*\])*\]|[&|/]|(?:<+|=)\*?|\\u\w{4}|\\U\w{8}|\\.|[^ \t\r\n\u200e\u200f]/gu;

/** LDML's rule syntax as `[operator, text]` pairs, with imports followed. A setting's operator is `[`. */
function tokenize(source) {
  const tokens = [];
  for (const token of source.match(TOKEN) ?? []) {
    const last = tokens.at(-1);
    if (token.startsWith("#")) continue;
    if (token.startsWith("[import ")) tokens.push(...importRules(token.slice(8, -1)));
    else if (/^\[before /.test(token)) last[0] = `&${token.at(-2)}`;
    else if (/^\[(first|last) /.test(token)) last[1] = token;
    else if (token.startsWith("[")) tokens.push(["[", token.slice(1, -1)]);
    else if (/^[&|/<=]/.test(token)) tokens.push([token, ""]);
    else if (token === "-" && last[0].endsWith("*")) last[1] += "\0";
    else last[1] += unescapeText(token.startsWith("'") ? token.slice(1, -1) || "'" : token);
  }
  return tokens;
}

function importRules(tag) {
  const [locale, type = "standard"] = tag.split("-u-co-").map((name) => IMPORT_NAMES[name] ?? name);
  return tokenize(readLocale(locale.replace("-", "_")).types.get(type));
}

function applySetting(tailoring, setting) {
  const [name, ...values] = setting.split(/\s+/);
  if (name === "reorder") tailoring.reorder = values.filter((script) => script !== "others");
  else if (name === "normalization") tailoring.defaults.normalization = values[0] === "on";
  else if (name === "backwards") tailoring.defaults.backwards = true;
  else if (name === "caseFirst" || name === "alternate") tailoring.defaults[name] = values[0];
  else if (name === "suppressContractions") {
    tailoring.suppressed += expandRanges(unescapeText(values.join("").slice(1, -1).replaceAll("-", "\0")));
  } else if (name !== "optimize" && setting !== "strength 3") throw new Error(`Unknown setting: ${setting}`);
}

/** The form that weights.ts calls `Tailoring`. */
function parseTailoring(source) {
  const tailoring = { defaults: {}, reorder: [], suppressed: "", rules: [] };
  for (const [operator, text] of tokenize(source)) {
    const last = tailoring.rules.at(-1);
    if (operator === "[") applySetting(tailoring, text);
    else if (operator === "/") last[2] = text;
    else if (operator === "|") last.splice(1, 3, text, last[2] ?? "", last[1]);
    else tailoring.rules.push([operator, operator.endsWith("*") ? expandRanges(text) : text]);
  }
  return tailoring;
}

/** Each locale's name, with its variants, leads to the place of its tailoring in a list, or to null if omitted. */
function readTailorings() {
  const locales = {};
  const places = new Map();
  for (const name of readdirSync(join(SOURCE, "cldr/common/collation")).map((file) => file.replace(".xml", ""))) {
    if (NEWER_LOCALES.includes(name)) continue;
    const { types, defaultType } = readLocale(name);
    for (const [type, source] of types) {
      if (HIDDEN_TYPES.test(type)) continue;
      const isOmitted = OMITTED_TYPES.includes(type);
      if (!isOmitted && !places.has(source)) places.set(source, places.size);
      locales[type === defaultType ? name : `${name}@collation=${type}`] = isOmitted ? null : places.get(source);
    }
  }
  return { locales: pack(locales), tailorings: [...places.keys()].map((source) => pack(parseTailoring(source))) };
}

const tables = {
  credit: "Derived from Unicode CLDR 41 and the Unicode Character Database 15.0, © Unicode, Inc.: see UNICODE-LICENSE",
  root: pack({ ...readRoot(), ...readCharacters(), groups: readGroups() }),
  ...readTailorings(),
};
writeFileSync(new URL("../../query/collation/tables.json", import.meta.url), `${JSON.stringify(tables, null, 2)}\n`);
