// `$unwind`, which emits a document for each element of an array.

import { nameEnd, readInt32, valueSize } from "../../../base/decode.ts";
import { fail } from "../../../base/errors.ts";
import { type FieldName, hasFields, isRaw, lazyValue, rawDocument, rawSize } from "../../../base/raw.ts";
import { BsonType, type Doc, isDoc, isNullish, typeName, type Value } from "../../../base/values.ts";
import { editable } from "../../annotations.ts";
import { keepsPlace, type QueryContext } from "../../context.ts";
import { getNested, namesOf, parseFieldPath, pathsOverlap, setNested } from "../../paths.ts";
import { DocumentEditor } from "../../projection/editor.ts";
import type { EncodedRows } from "../../rows/rows.ts";
import { type StageDefinition, wholeField } from "../definition.ts";
import { BytesPass, MAX_REPEATED_BYTES, type Outcome, type PassStarter, preferringBytes } from "../on-bytes.ts";
import { Options } from "../options.ts";
import { BATCH_DOCUMENTS, type Expansion } from "../source.ts";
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

/** What unwinds the bytes of any batch. */
interface UnwindTools {
  readonly names: readonly FieldName[];
  /** The editors take the element and the index. One sets both, and the other only the index. */
  readonly setElement: DocumentEditor;
  readonly setIndex: DocumentEditor;
  readonly preservesEmpty: boolean;
  readonly hasIndex: boolean;
  /** True if the place of an empty array must be kept, which bytes cannot do. */
  readonly keepsPlace: boolean;
}

class UnwindPass extends BytesPass {
  private readonly values: (Value | undefined)[] = [undefined, null];
  /** Where the next element starts, or 0 between two documents. */
  private elementAt = 0;
  private position = 0;

  constructor(
    rows: EncodedRows,
    private readonly tools: UnwindTools,
  ) {
    super(rows);
  }

  protected step(): Outcome {
    if (this.elementAt > 0) return this.nextElement();
    const { bytes } = this.rows;
    const { names, preservesEmpty, setElement, setIndex } = this.tools;
    let value: Value | undefined = rawDocument(bytes, this.at);
    for (const name of names) value = hasFields(value) ? name.in(value) : undefined;
    if (!isRaw(value, BsonType.array)) {
      if (preservesEmpty || !isNullish(value)) this.emit(setIndex, undefined, null);
    } else if (bytes[value.at + 4] !== 0) {
      if (readInt32(bytes, this.at) - rawSize(value) > MAX_REPEATED_BYTES) return "refused";
      this.elementAt = value.at + 4;
      this.position = 0;
      return this.nextElement();
    } else if (preservesEmpty) {
      if (this.tools.keepsPlace) return "refused";
      this.emit(setElement, undefined, null);
    }
    return "finished";
  }

  private nextElement(): Outcome {
    const { bytes } = this.rows;
    const { setElement, hasIndex } = this.tools;
    const type = bytes[this.elementAt];
    const valueAt = nameEnd(bytes, this.elementAt + 1) + 1;
    this.emit(setElement, lazyValue(bytes, type, valueAt), hasIndex ? BigInt(this.position++) : null);
    const end = valueAt + valueSize(bytes, type, valueAt);
    this.elementAt = bytes[end] === 0 ? 0 : end;
    return this.elementAt > 0 ? "unfinished" : "finished";
  }

  private emit(editor: DocumentEditor, element: Value | undefined, index: Value): void {
    const { values } = this;
    values[0] = element;
    values[1] = index;
    editor.write(this.output.writer, this.rows.bytes, this.at, values);
    this.endRow();
  }
}

function unwindingOnBytes(
  { path, indexPath, preservesEmpty }: Unwinding,
  context: QueryContext,
): PassStarter | undefined {
  if (indexPath && pathsOverlap(path.join("."), indexPath.join("."))) return undefined;
  const setElement = new DocumentEditor("put").set(path, 0);
  const setIndex = new DocumentEditor("put");
  if (indexPath) for (const editor of [setElement, setIndex]) editor.set(indexPath, 1);
  const tools: UnwindTools = {
    names: namesOf(path.join(".")),
    setElement,
    setIndex,
    preservesEmpty,
    hasIndex: indexPath !== undefined,
    keepsPlace: keepsPlace(context, path[path.length - 1]),
  };
  return (rows) => new UnwindPass(rows, tools);
}

export const UNWIND: StageDefinition<Unwinding> = {
  parsers: { $unwind: parseUnwind },
  distributes: true,
  // The dot asks for the array itself, and for no field of its elements.
  reads: ({ path }, into) => into.paths.add(`${path.join(".")}.`),
  replaces: ({ indexPath }) => wholeField(indexPath),
  keeps: (stage) => (field) => field !== stage.path[0] && field !== stage.indexPath?.[0],
  compile: (stage, context) =>
    preferringBytes(
      () => unwindingOnBytes(stage, context),
      (batch) => unwindEach(stage, batch),
    ),
};
