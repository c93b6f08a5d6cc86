// `$unwind`, which emits a document for each element of an array.
import { fail } from "../../../base/errors.ts";
import { type Doc, isDoc, isNullish, typeName, type Value } from "../../../base/values.ts";
import { editable } from "../../annotations.ts";
import { getNested, parseFieldPath, setNested } from "../../paths.ts";
import { type StageDefinition, wholeField } from "../definition.ts";
import { Options } from "../options.ts";
import { BATCH_DOCUMENTS, ExpandingSource, type Expansion } from "../source.ts";
import type { StageNode, StageOf } from "../stage.ts";

type Unwinding = StageOf<"unwind">;

function parseUnwind(operand: Value): StageNode {
  const spec = typeof operand === "string" ? new Map([["path", operand]]) : operand;
  if (!isDoc(spec)) fail(15981, `$unwind takes a string or an object, but found ${typeName(operand)}`);
  const options = new Options("$unwind", spec, ["path", "preserveNullAndEmptyArrays", "includeArrayIndex"], 28811);
  const path = options.string("path", 28808) || options.missing("path", 28812);
  if (path[0] !== "$") fail(28818, `The path of $unwind must start with '$': ${path}`);
  const index = options.string("includeArrayIndex", 28810);
  return {
    kind: "unwind",
    path: parseFieldPath(path.slice(1)),
    indexPath: index === undefined ? undefined : parseFieldPath(index),
    preservesEmpty: options.boolean("preserveNullAndEmptyArrays", 28809) ?? false,
  };
}

/** Returns the document with one element in place of the array. Without an element, the field is removed. */
export function unwound({ path, indexPath }: Unwinding, document: Doc, element?: Value, index?: number): Doc {
  const result = setNested(editable(document), path, element);
  return indexPath ? setNested(result, indexPath, index === undefined ? null : BigInt(index)) : result;
}

/** Unwinds a batch. It yields within an array, so that no batch is large, however long the arrays are. */
function* unwindEach(unwinding: Unwinding, batch: Doc[]): Expansion {
  const { path, indexPath, preservesEmpty } = unwinding;
  const output: Doc[] = [];
  for (const document of batch) {
    const value = getNested(document, path);
    if (Array.isArray(value)) {
      if (value.length === 0 && preservesEmpty) output.push(unwound(unwinding, document));
      for (let at = 0; at < value.length; at++) {
        if (output.push(unwound(unwinding, document, value[at], at)) >= BATCH_DOCUMENTS) yield output.splice(0);
      }
    } else if (preservesEmpty || !isNullish(value)) {
      output.push(indexPath ? setNested(editable(document), indexPath, null) : document);
    }
  }
  return output;
}

export const UNWIND: StageDefinition<Unwinding> = {
  parsers: { $unwind: parseUnwind },
  distributes: true,
  // The dot asks for the array itself, and for no field of its elements.
  reads: ({ path }, into) => into.paths.add(`${path.join(".")}.`),
  replaces: ({ indexPath }) => wholeField(indexPath),
  keeps: (stage) => (field) => field !== stage.path[0] && field !== stage.indexPath?.[0],
  compile: (stage) => (input) => new ExpandingSource(input, (batch) => unwindEach(stage, batch)),
};
