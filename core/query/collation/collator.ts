// Makes and caches the collator for a collation document. Indexes store its sort keys, so those are part of the file format.
import type { Collator } from "../../base/compare.ts";
import { regularized } from "../../base/irregular.ts";
import { lazy, memoize } from "../../base/lazy.ts";
import { type Doc, doc } from "../../base/values.ts";
import { KeyMaker } from "./sort-key.ts";
import { type CollationSettings, completeOptions, parseOptions, tailoringOf } from "./spec.ts";
import { applyTailoring, type Mapping } from "./tailoring.ts";
import type { Tailoring } from "./weights.ts";

const MAX_CACHED_COLLATORS = 64;
const MAX_CACHED_KEYS = 2048;
const MAX_CACHED_TEXT_LENGTH = 128;

interface Locale {
  readonly tailoring: Tailoring;
  readonly mapping: () => Mapping;
}

const localeNamed = memoize((name: string): Locale => {
  const tailoring = tailoringOf(name);
  return { tailoring, mapping: lazy(() => applyTailoring(tailoring)) };
});
const collators = new Map<string, Collator>();

/** Returns undefined for the simple collation, which compares code points. Collators differ if their `spec`s do. */
export function makeCollator(spec: Doc | undefined): Collator | undefined {
  if (!spec || spec.size === 0) return undefined;
  const given = parseOptions(spec);
  if (given.locale === "simple") return undefined;
  const locale = localeNamed(given.locale);
  const options = completeOptions(given, locale.tailoring.defaults);
  const name = Object.values(options).join();
  let collator = collators.get(name);
  if (!collator) {
    if (collators.size >= MAX_CACHED_COLLATORS) collators.clear();
    collator = newCollator(options, locale);
    collators.set(name, collator);
  }
  return collator;
}

function newCollator(options: CollationSettings, { tailoring, mapping }: Locale): Collator {
  const maker = lazy(() => new KeyMaker(options, mapping(), tailoring.reorder));
  // A filter or a sort asks for the same text's key many times over.
  const recent = new Map<string, string>();
  return {
    spec: doc(options),
    tellsAsciiApart: tailoring.rules.length === 0 && options.alternate !== "shifted" && !options.numericOrdering,
    sortKey(text: string): string {
      let key = recent.get(text);
      if (key !== undefined) return key;
      key = maker().keyOf(regularized(text) as string);
      if (recent.size >= MAX_CACHED_KEYS) recent.clear();
      if (text.length <= MAX_CACHED_TEXT_LENGTH) recent.set(text, key);
      return key;
    },
    writeSortKey: (text, start, end, key) => maker().writeKey(text, start, end, key),
  };
}
