// Says why a document fails a validator, in the shape of MongoDB's `errInfo.details`.
import { DatabaseError } from "../../base/errors.ts";
import { type Doc, doc, firstName, isDoc, Regex, typeName, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { compileExpression } from "../expression/compile.ts";
import { parseExpression } from "../expression/parse.ts";
import { compileFilter } from "../filter/filter.ts";
import { isValueOperator, parseFilter } from "../filter/parse.ts";
import { compileWalk } from "../filter/walk.ts";
import { explainSchemaMismatch, type Fields } from "./schema-mismatch.ts";

const NUMBER_TYPES = ["decimal", "double", "int", "long"];
/** The reasons when an operator does not hold, and when it holds under a negation. */
const COMPARISON = ["comparison failed", "comparison succeeded"];
const MEMBERSHIP = ["no matching value found in array", "matching value found in array"];
const PRESENCE = ["path does not exist", "path does exist"];

interface Wording {
  readonly reasons: readonly string[];
  /** The types that the operator can hold for. */
  readonly types?: readonly string[];
  /** True if the operator looks at an array as a whole. */
  readonly takesArrays?: boolean;
  /** True if the explanation lists the items of such an array all the same. */
  readonly showsItems?: boolean;
}

const BITWISE: Wording = {
  reasons: ["bitwise operator failed to match", "bitwise operator matched successfully"],
  types: ["binData", ...NUMBER_TYPES],
};

const WORDINGS: Readonly<Record<string, Wording | undefined>> = {
  $ne: { reasons: COMPARISON.toReversed() },
  $in: { reasons: MEMBERSHIP },
  $nin: { reasons: MEMBERSHIP.toReversed() },
  $type: { reasons: ["type did not match", "type did match"] },
  $all: {
    reasons: ["array did not contain all specified values", "array did contain all specified values"],
    takesArrays: true,
  },
  $regex: {
    reasons: ["regular expression did not match", "regular expression did match"],
    types: ["regex", "string", "symbol"],
  },
  $mod: {
    reasons: ["$mod did not evaluate to expected remainder", "$mod did evaluate to expected remainder"],
    types: NUMBER_TYPES,
  },
  $size: {
    reasons: ["array length was not equal to given size", "array length was equal to given size"],
    types: ["array"],
    takesArrays: true,
  },
  $elemMatch: {
    reasons: ["array did not satisfy the child predicate", "array did satisfy the child predicate"],
    types: ["array"],
    takesArrays: true,
  },
  $geoWithin: {
    reasons: [
      "none of the considered geometries were contained within the expression’s geometry",
      "at least one of considered geometries was contained within the expression’s geometry",
    ],
    types: ["array", "object"],
    showsItems: true,
    takesArrays: true,
  },
  $geoIntersects: {
    reasons: [
      "none of the considered geometries intersected the expression’s geometry",
      "at least one of considered geometries intersected the expression’s geometry",
    ],
    types: ["array", "object"],
    showsItems: true,
    takesArrays: true,
  },
  $bitsAllSet: BITWISE,
  $bitsAllClear: BITWISE,
  $bitsAnySet: BITWISE,
  $bitsAnyClear: BITWISE,
};

export function explainMismatch(validator: Doc, document: Doc, context: QueryContext): Doc {
  return new Explainer(document, context).filter(validator, false);
}

function one(name: string, value: Value): Doc {
  return new Map([[name, value]]);
}

function hasOperators(operand: Value): operand is Doc {
  return isDoc(operand) && (operand.has("$not") || isValueOperator(firstName(operand) ?? ""));
}

/** Splits a filter into filters of one operator each, which must all hold. */
function clausesOf(filter: Doc): Doc[] {
  return [...filter].flatMap(([name, operand]) => {
    if (name === "$comment") return [];
    if (name.startsWith("$") || !hasOperators(operand)) return [one(name, operand)];
    const options = operand.get("$options");
    return [...operand]
      .filter(([operator]) => operator !== "$options")
      .map(([operator, value]) =>
        one(name, operator === "$regex" ? doc({ $regex: value, $options: options }) : one(operator, value)),
      );
  });
}

/** Returns a field named `singular` for one value, or named with its plural for several. */
function listing(singular: string, values: readonly Value[]): Fields {
  return values.length === 1 ? { [singular]: values[0] } : { [`${singular}s`]: values };
}

/** With `negated`, each method explains why its subject holds where it must not. */
class Explainer {
  constructor(
    private readonly document: Doc,
    private readonly context: QueryContext,
  ) {}

  filter(filter: Doc, negated: boolean): Doc {
    const clauses = clausesOf(filter);
    return clauses.length === 1 ? this.clause(clauses[0], negated) : this.list("$and", clauses, negated);
  }

  private holds(filter: Doc): boolean | DatabaseError {
    try {
      return compileFilter(parseFilter(filter), this.context).matches(this.document);
    } catch (error) {
      if (error instanceof DatabaseError) return error;
      throw error;
    }
  }

  private list(operatorName: string, filters: readonly Doc[], negated: boolean): Doc {
    const mustFail = negated !== (operatorName === "$nor");
    const culprits = filters.flatMap((filter, index) =>
      (this.holds(filter) === true) === mustFail ? [doc({ index, details: this.filter(filter, mustFail) })] : [],
    );
    return doc({ operatorName, [mustFail ? "clausesSatisfied" : "clausesNotSatisfied"]: culprits });
  }

  private clause(clause: Doc, negated: boolean): Doc {
    const [[name, operand]] = clause;
    if (name === "$and" || name === "$or" || name === "$nor") return this.list(name, operand as Doc[], negated);
    if (name === "$jsonSchema") return explainSchemaMismatch(operand as Doc, this.document, negated);
    if (name === "$expr") return this.expression(clause, operand, negated);
    if (!name.startsWith("$")) return this.path(clause, negated);
    const reason = `expression always evaluates to ${negated}`;
    return doc({ operatorName: name, specifiedAs: clause, reason });
  }

  private expression(specifiedAs: Doc, operand: Value, negated: boolean): Doc {
    const outcome = this.holds(specifiedAs);
    const head = { operatorName: "$expr", specifiedAs };
    if (outcome instanceof DatabaseError) {
      const details = { code: outcome.code, codeName: outcome.codeName, errmsg: outcome.message };
      return doc({ ...head, reason: "failed to evaluate aggregation expression", details });
    }
    const expressionResult = compileExpression(parseExpression(operand), this.context)(this.document);
    return doc({ ...head, reason: negated ? "expression did match" : "expression did not match", expressionResult });
  }

  private path(specifiedAs: Doc, negated: boolean): Doc {
    const [[path, operand]] = specifiedAs;
    const implied = operand instanceof Regex ? "$regex" : "$eq";
    const [[operatorName, argument]] = hasOperators(operand) ? operand : one(implied, operand);
    if (operatorName === "$not") return doc({ operatorName, details: this.filter(one(path, argument), !negated) });
    const head = { operatorName, specifiedAs };
    const { reasons, types, takesArrays, showsItems } = WORDINGS[operatorName] ?? { reasons: COMPARISON };
    const values = this.valuesAt(path, takesArrays);
    if (operatorName === "$exists") return doc({ ...head, reason: PRESENCE[Number(values !== undefined)] });
    if (!values) return doc({ ...head, reason: "field was missing" });
    const met = [...new Set(values.map(typeName))].sort();
    const considered = listing("consideredValue", showsItems ? values.flat() : values);
    if (types && met.length > 0 && !met.some((type) => types.includes(type))) {
      const mismatch = { ...listing("consideredType", met), ...listing("expectedType", types) };
      return doc({ ...head, reason: "type did not match", ...mismatch, ...considered });
    }
    const shownTypes = operatorName === "$type" ? listing("consideredType", met) : {};
    return doc({ ...head, reason: reasons[Number(negated)], ...considered, ...shownTypes });
  }

  /** Returns undefined if the path leads to nothing. */
  private valuesAt(path: string, takesArrays: boolean | undefined): Value[] | undefined {
    const found: Value[] = [];
    const collect = (value: Value | undefined): boolean => {
      if (value !== undefined) found.push(value);
      return false;
    };
    compileWalk(path, collect, false)(this.document, undefined);
    if (found.length === 0) return undefined;
    return takesArrays ? found : found.flat();
  }
}
