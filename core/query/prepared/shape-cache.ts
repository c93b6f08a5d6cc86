// Finds what was prepared for a request's shape, which is its text with types in place of its parameters.
//
// Shapes are paths in a trie of tokens: names, literal values, types and brackets. One walk over a request finds its
// entry and collects its parameters, and makes no key. The trie has a bounded size, and starts afresh when it is full.

import { KeyedArray } from "../../base/irregular.ts";
import { DateTime, type Doc, Double, isDoc, Regex, type Value } from "../../base/values.ts";
import { ITEM, LITERAL, NO_PARAMETERS, type ParameterRule, parameterType } from "./parameters.ts";

type Token = string | number | bigint | boolean | symbol | null | undefined;

export const OBJECT = Symbol("{");
export const ARRAY = Symbol("[");
export const END = Symbol("end");
const DOUBLE = Symbol("double");
const DATE = Symbol("date");
const PATTERN = Symbol("pattern");

/** A larger request takes so long to run that preparing it would save little. */
const MAX_SHAPE_TOKENS = 400;
export const MAX_TOKEN_LENGTH = 256;
/** With their entries, shapes of this many tokens take about ten megabytes. */
const MAX_CACHED_TOKENS = 50_000;
const MAX_VARIANTS = 8;

export class Shape<Entry> {
  entry: Entry | undefined = undefined;
  /** For a node that a field's name leads to, the rule for that field's value. */
  rule: ParameterRule | undefined = undefined;
  /** Most nodes have one child, or one that is used again and again, and a comparison finds that one. */
  latest: Shape<Entry> | undefined = undefined;
  children: Map<Token, Shape<Entry>> | undefined = undefined;

  constructor(readonly token: Token) {}
}

export class ShapeCache<Entry> {
  root = new Shape<Entry>(undefined);
  private size = 0;

  /** Returns the child for a token that is not the latest one. `depth` tokens lead to the parent. */
  childOf(parent: Shape<Entry>, token: Token, depth: number): Shape<Entry> {
    const { latest } = parent;
    if (latest) parent.children ??= new Map([[latest.token, latest]]);
    let child = parent.children?.get(token);
    if (!child) {
      child = new Shape(token);
      parent.children?.set(token, child);
      // A shape that branches off shares nodes with others, but its entry is parsed from the whole of its text.
      this.size += latest ? depth + 1 : 1;
      if (this.size > MAX_CACHED_TOKENS) this.clear();
    }
    parent.latest = child;
    return child;
  }

  clear(): void {
    this.root = new Shape(undefined);
    this.size = 0;
  }
}

/** A walk over one request. Each method returns false if the request cannot be prepared, which ends the walk. */
export class ShapeWalk<Entry> {
  shape: Shape<Entry>;
  private found: Value[] | undefined = undefined;
  private depth = 0;

  constructor(private readonly cache: ShapeCache<Entry>) {
    this.shape = cache.root;
  }

  get parameters(): readonly Value[] {
    return this.found ?? NO_PARAMETERS;
  }

  token(token: Token): boolean {
    const { latest } = this.shape;
    if (latest !== undefined && latest.token === token) this.shape = latest;
    else if (typeof token === "string" && token.length > MAX_TOKEN_LENGTH) return false;
    else this.shape = this.cache.childOf(this.shape, token, this.depth);
    return ++this.depth < MAX_SHAPE_TOKENS;
  }

  /** Returns the rule for the field's value, or undefined in place of false. */
  name(name: string, outer: ParameterRule): ParameterRule | undefined {
    if (!this.token(name)) return undefined;
    this.shape.rule ??= outer.below(name);
    return this.shape.rule.takes === "refused" ? undefined : this.shape.rule;
  }

  field(name: string, value: Value, outer: ParameterRule): boolean {
    const rule = this.name(name, outer);
    return rule !== undefined && this.value(value, rule);
  }

  value(value: Value, rule: ParameterRule): boolean {
    const type = parameterType(value, rule);
    if (type !== undefined) {
      // Pushing to an empty array would make room for seventeen, and most requests have one.
      if (this.found) this.found.push(value);
      else this.found = [value];
      return this.token(type);
    }
    if (isDoc(value)) return this.fields(value, rule);
    if (Array.isArray(value)) return this.items(value, rule);
    if (value instanceof Double) return this.token(DOUBLE) && this.value(value.value, LITERAL);
    if (value instanceof DateTime) return Number.isSafeInteger(value.ms) && this.token(DATE) && this.variant(value.ms);
    if (value instanceof Regex) return this.token(PATTERN) && this.token(value.flags) && this.variant(value.pattern);
    // A comparison of tokens cannot find NaN, and takes the two zeros for one.
    if (typeof value === "number" && (Number.isNaN(value) || Object.is(value, -0))) return false;
    return (typeof value !== "object" || value === null) && this.token(value);
  }

  /** A date or a pattern is often new in each request. A place takes only a few, which then push no other shapes out. */
  private variant(token: Token): boolean {
    const { children } = this.shape;
    return (!children || children.size < MAX_VARIANTS || children.has(token)) && this.token(token);
  }

  private fields(fields: Doc, rule: ParameterRule): boolean {
    if (!this.token(OBJECT)) return false;
    for (const [name, value] of fields) if (!this.field(name, value, rule)) return false;
    return this.token(END);
  }

  private items(items: readonly Value[], outer: ParameterRule): boolean {
    if (items instanceof KeyedArray || items.length > (outer.maxItems ?? MAX_SHAPE_TOKENS)) return false;
    const rule = outer.below(ITEM);
    return this.token(ARRAY) && items.every((item) => this.value(item, rule)) && this.token(END);
  }
}
