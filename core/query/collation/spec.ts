// A collation document, checked and with its defaults filled in.
import { fail, unsupported } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isNumeric, type Numeric, toNumber, typeName, type Value } from "../../base/values.ts";
import { isKnownLocale, readTailoring, type Tailoring } from "./weights.ts";

/** The options are listed in the order in which MongoDB shows them. */
const DEFAULTS = {
  locale: "",
  caseLevel: false,
  caseFirst: "off",
  strength: 3,
  numericOrdering: false,
  alternate: "non-ignorable",
  maxVariable: "punct",
  normalization: false,
  backwards: false,
  // MongoDB's version of ICU. Dumped index definitions carry it, and MongoDB restores no other.
  version: "57.1",
};

export type CollationSettings = Readonly<typeof DEFAULTS>;

const CHOICES: Readonly<Record<string, readonly Value[] | undefined>> = {
  caseFirst: ["upper", "lower", "off"],
  strength: [1, 2, 3, 4, 5],
  alternate: ["non-ignorable", "shifted"],
  maxVariable: ["punct", "space"],
};
const INCOMPATIBLE_COLLATION_VERSION = 161;

/** Returns the options that the document gives. A null is as good as absent. */
export function parseOptions(spec: Doc): Partial<CollationSettings> & { locale: string } {
  const given: Record<string, Value> = {};
  for (const [name, value] of spec) {
    if (!Object.hasOwn(DEFAULTS, name)) fail(40415, `BSON field 'collation.${name}' is an unknown field.`);
    if (value !== null) given[name] = parseOption(name as keyof CollationSettings, value);
  }
  const { locale } = given;
  if (typeof locale !== "string") fail(40414, "BSON field 'collation.locale' is missing but a required field");
  return { ...given, locale };
}

function parseOption(name: keyof CollationSettings, value: Value): Value {
  const expected = typeof DEFAULTS[name];
  if (expected === "number" ? !isNumeric(value) : typeof value !== expected) {
    fail(
      "TypeMismatch",
      `BSON field 'collation.${name}' is the wrong type '${typeName(value)}', expected a ${expected}`,
    );
  }
  const option = expected === "number" ? Math.trunc(toNumber(value as Numeric)) : value;
  if (CHOICES[name]?.includes(option) === false) {
    fail("BadValue", `Enumeration value '${option}' for field 'collation.${name}' is not a valid value.`);
  }
  return option;
}

export function tailoringOf(locale: string): Tailoring {
  if (!isKnownLocale(locale)) {
    const language = locale.toLowerCase().split(/[-_@]/, 1)[0];
    const hint = isKnownLocale(language) ? `. Did you mean '${language}'?` : "";
    fail("BadValue", `Field 'locale' is invalid in: { locale: ${formatValue(locale)} }${hint}`);
  }
  return readTailoring(locale) ?? unsupported(`the collation locale '${locale}'`);
}

export function completeOptions(given: Partial<CollationSettings>, defaults: Tailoring["defaults"]): CollationSettings {
  const options = { ...DEFAULTS, ...defaults, ...given };
  if (options.version !== DEFAULTS.version) {
    fail(
      INCOMPATIBLE_COLLATION_VERSION,
      `Requested collation version ${options.version} but the only available collator version was ${DEFAULTS.version}`,
    );
  }
  if (options.backwards && options.strength === 1) fail("BadValue", "'backwards' is invalid with 'strength' of 1");
  if (options.caseFirst !== "off" && !options.caseLevel && options.strength < 3) {
    fail("BadValue", "'caseFirst' is invalid unless 'caseLevel' is on or 'strength' is greater than 2");
  }
  return options;
}
