// Says which rules of a `$jsonSchema` a value breaks.
import { valuesEqual } from "../../base/compare.ts";
import { type Doc, doc, isDoc, type Literal, typeName, type Value } from "../../base/values.ts";
import { additionalPropertyTest, compileJsonSchema, namesUnder } from "../filter/json-schema.ts";
import { getNested, splitPath } from "../paths.ts";
import { compilePattern } from "../pattern/pattern.ts";

export type Fields = { readonly [name: string]: Literal };
/** The fields that follow `operatorName`, for a value that is known to break the keyword. */
type Explain = (operand: Value, value: Value, schema: Doc, name: string) => Fields;

/** The keywords whose meaning depends on others. */
const COMPANIONS = new Map([
  ["minimum", ["exclusiveMinimum"]],
  ["maximum", ["exclusiveMaximum"]],
]);

function fits(schema: Doc, value: Value): boolean {
  return compileJsonSchema(schema)(value);
}

function part(schema: Doc, names: readonly string[]): Doc {
  return new Map(names.flatMap((name) => (schema.has(name) ? [[name, schema.get(name) as Value] as const] : [])));
}

function specified(schema: Doc, name: string): Doc {
  return part(schema, [name, ...(COMPANIONS.get(name) ?? [])]);
}

function simple(reason: string, more?: (value: Value) => Fields): Explain {
  return (_operand, value, schema, name) => ({
    specifiedAs: specified(schema, name),
    reason,
    consideredValue: value,
    ...more?.(value),
  });
}

function annotations(schema: Doc): Fields {
  return { title: schema.get("title"), description: schema.get("description") };
}

function failing(schemas: Value, value: Value): Fields[] {
  return (schemas as Doc[]).flatMap((schema, index) =>
    fits(schema, value) ? [] : [{ index, ...annotations(schema), details: brokenRules(schema, value) }],
  );
}

function propertyCount(_operand: Value, value: Value, schema: Doc, name: string): Fields {
  const reason = "specified number of properties was not satisfied";
  return { specifiedAs: specified(schema, name), reason, numberOfProperties: (value as Doc).size };
}

function missing(names: Value, value: Value): string[] {
  return (names as string[]).filter((name) => !fits(doc({ required: [name] }), value));
}

function firstBadItem(reason: string, schema: Doc, items: Value[], from: number): Fields {
  const itemIndex = items.findIndex((item, at) => at >= from && !fits(schema, item));
  return { ...annotations(schema), reason, itemIndex, details: brokenRules(schema, items[itemIndex]) };
}

const typeMismatch = simple("type did not match", (value) => ({ consideredType: typeName(value) }));
const itemCount = simple("array did not match specified length", (value) => ({
  numberOfItems: (value as Value[]).length,
}));

/** The keywords are listed in the order in which MongoDB reports them. */
const EXPLANATIONS: { readonly [keyword: string]: Explain } = {
  pattern: simple("regular expression did not match"),
  maxLength: simple("specified string length was not satisfied"),
  minLength: simple("specified string length was not satisfied"),
  multipleOf: simple("considered value is not a multiple of the specified value"),
  maximum: simple("comparison failed"),
  minimum: simple("comparison failed"),
  minItems: itemCount,
  maxItems: itemCount,
  uniqueItems: simple("found a duplicate item", (value) => ({
    duplicatedValue: (value as Value[]).find((item, at, all) =>
      all.slice(0, at).some((other) => valuesEqual(item, other)),
    ),
  })),
  items(operand, value) {
    const items = value as Value[];
    if (isDoc(operand)) return firstBadItem("At least one item did not match the sub-schema", operand, items, 0);
    const details = (operand as Doc[]).flatMap((schema, itemIndex) =>
      itemIndex >= items.length || fits(schema, items[itemIndex])
        ? []
        : [{ itemIndex, details: brokenRules(schema, items[itemIndex]) }],
    );
    return { details };
  },
  additionalItems(operand, value, schema, name) {
    const from = (schema.get("items") as Doc[]).length;
    const items = value as Value[];
    if (isDoc(operand))
      return firstBadItem("At least one additional item did not match the sub-schema", operand, items, from);
    return {
      specifiedAs: specified(schema, name),
      reason: "found additional items",
      additionalItems: items.slice(from),
    };
  },
  properties: (operand, value) => ({
    propertiesNotSatisfied: [...(operand as Doc)].flatMap(([propertyName, schema]) => {
      const field = getNested(value as Doc, splitPath(propertyName));
      const details = field === undefined ? [] : brokenRules(schema as Doc, field);
      return details.length > 0 ? [{ propertyName, ...annotations(schema as Doc), details }] : [];
    }),
  }),
  additionalProperties(operand, value, schema, name) {
    const fields = value as Doc;
    const names = [...fields.keys()].filter(additionalPropertyTest(schema));
    if (!isDoc(operand)) return { specifiedAs: specified(schema, name), additionalProperties: names };
    const failingProperty = names.find((each) => !fits(operand, fields.get(each) as Value)) as string;
    const reason = "at least one additional property did not match the subschema";
    return {
      ...annotations(operand),
      reason,
      failingProperty,
      details: brokenRules(operand, fields.get(failingProperty) as Value),
    };
  },
  patternProperties: (operand, value) => ({
    details: [...(operand as Map<string, Doc>)].flatMap(([regexMatched, schema]) => {
      const pattern = compilePattern(regexMatched, "");
      const culprit = [...(value as Doc)].find(([name, field]) => pattern.test(name) && !fits(schema, field));
      if (!culprit) return [];
      return [
        { propertyName: culprit[0], ...annotations(schema), regexMatched, details: brokenRules(schema, culprit[1]) },
      ];
    }),
  }),
  required: (operand, value, schema, name) => ({
    specifiedAs: specified(schema, name),
    missingProperties: missing(operand, value).sort(),
  }),
  minProperties: propertyCount,
  maxProperties: propertyCount,
  dependencies: (operand, value) => ({
    failingDependencies: [...(operand as Doc)]
      .filter((entry) => !fits(doc({ dependencies: new Map([entry]) }), value))
      .map(([conditionalProperty, needs]) =>
        isDoc(needs)
          ? { conditionalProperty, ...annotations(needs), details: brokenRules(needs, value) }
          : { conditionalProperty, missingProperties: missing(needs, value) },
      ),
  }),
  allOf: (operand, value) => ({ schemasNotSatisfied: failing(operand, value) }),
  anyOf: (operand, value) => ({ schemasNotSatisfied: failing(operand, value) }),
  oneOf(operand, value) {
    const matching = (operand as Doc[]).flatMap((schema, index) => (fits(schema, value) ? [index] : []));
    if (matching.length === 0) return { schemasNotSatisfied: failing(operand, value) };
    return { reason: "more than one subschema matched", matchingSchemaIndexes: matching };
  },
  not: () => ({ reason: "child expression matched" }),
  enum: simple("value was not found in enum"),
  type: typeMismatch,
  bsonType: typeMismatch,
};

/** Returns the schema that holds exactly when the keyword does. */
function isolate(schema: Doc, name: string): Doc {
  const alone = specified(schema, name);
  const anything = (keyword: string): Doc => new Map(namesUnder(schema, keyword).map((each) => [each, doc()]));
  const items = schema.get("items");
  if (name === "additionalItems" && Array.isArray(items)) alone.set("items", Array(items.length).fill(doc()));
  if (name !== "additionalProperties") return alone;
  return alone.set("properties", anything("properties")).set("patternProperties", anything("patternProperties"));
}

function brokenRules(schema: Doc, value: Value): Doc[] {
  return Object.keys(EXPLANATIONS)
    .filter((name) => schema.has(name) && !fits(isolate(schema, name), value))
    .map((name) => doc({ operatorName: name, ...EXPLANATIONS[name](schema.get(name) as Value, value, schema, name) }));
}

/** With `negated`, the document fits the schema and must not. */
export function explainSchemaMismatch(schema: Doc, document: Doc, negated: boolean): Doc {
  const head = { operatorName: "$jsonSchema", ...annotations(schema) };
  if (negated) return doc({ ...head, reason: "schema matched" });
  return doc({ ...head, schemaRulesNotSatisfied: brokenRules(schema, document) });
}
