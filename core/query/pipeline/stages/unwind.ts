// `$unwind`, which emits a document for each element of an array.

import { nameEnd, readInt32, valueSize } from "../../../base/decode.ts";
import { BsonWriter } from "../../../base/encode.ts";
import { fail } from "../../../base/errors.ts";
import { type FieldName, isRaw, rawDocument, rawSize } from "../../../base/raw.ts";
import {
  BsonType,
  type Doc,
  isDoc,
  isNullish,
  MAX_DOCUMENT_BYTES,
  type RawValue,
  typeName,
  type Value,
} from "../../../base/values.ts";
import { editable } from "../../annotations.ts";
import { keepsPlace, type QueryContext } from "../../context.ts";
import { getNested, namesOf, parseFieldPath, pathsOverlap, setNested } from "../../paths.ts";
import { DocumentEditor } from "../../projection/editor.ts";
import type { EncodedRows } from "../../rows/rows.ts";
import { type StageDefinition, wholeField } from "../definition.ts";
import { BytesPass, MAX_REPEATED_BYTES, type Outcome, type PassStarter, preferringBytes } from "../on-bytes.ts";
import { Options } from "../options.ts";
import { originBeside } from "../origin.ts";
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
  readonly indexNames: readonly FieldName[] | undefined;
  /** The editors take the field's value and the index. One sets both, and the other only the index. */
  readonly setBoth: DocumentEditor;
  readonly setIndex: DocumentEditor;
  readonly preservesEmpty: boolean;
  /** True if the place of an empty array must be kept, which bytes cannot do. */
  readonly keepsPlace: boolean;
}

const NO_ELEMENT = [undefined, null];
const FIRST_INDEX = [undefined, 0n];

/** Each row of an array is a copy of one document, the template, with an element in the array's place. */
class UnwindPass extends BytesPass {
  private template: RawValue;
  private array: RawValue;
  /** Where the objects that hold the array start, and where its index lies, in the template's bytes. */
  private readonly holders: number[] = [];
  private indexAt = 0;
  /** Where the next element starts, or 0 between two documents. */
  private elementAt = 0;
  private position = 0;
  private scratch: BsonWriter | undefined;

  constructor(
    rows: EncodedRows,
    private readonly tools: UnwindTools,
  ) {
    super(rows);
    this.template = this.array = rawDocument(rows.bytes);
  }

  protected step(writer: BsonWriter): Outcome {
    if (this.elementAt > 0) return this.nextElement(writer);
    const { bytes } = this.rows;
    const { names, preservesEmpty, setBoth, setIndex } = this.tools;
    const document = rawDocument(bytes, this.at);
    if (rawSize(document) > MAX_DOCUMENT_BYTES) return "refused";
    const value = this.locate(document, names);
    if (!isRaw(value, BsonType.array)) {
      if (preservesEmpty || !isNullish(value)) setIndex.write(writer, bytes, this.at, NO_ELEMENT);
    } else if (bytes[value.at + 4] !== 0) {
      if (rawSize(document) - rawSize(value) > MAX_REPEATED_BYTES) return "refused";
      this.startArray(document, value);
      return this.nextElement(writer);
    } else if (preservesEmpty) {
      if (this.tools.keepsPlace) return "refused";
      setBoth.write(writer, bytes, this.at, NO_ELEMENT);
    }
    return "finished";
  }

  /** Returns the value at a path through objects, and notes them in `holders`. */
  private locate(document: RawValue, names: readonly FieldName[]): Value | undefined {
    let value: Value | undefined = document;
    for (let depth = 0; depth < names.length; depth++) {
      if (!isRaw(value, BsonType.object)) return undefined;
      this.holders[depth] = value.at;
      value = names[depth].in(value);
    }
    return value;
  }

  private startArray(document: RawValue, array: RawValue): void {
    const { names, indexNames, setIndex } = this.tools;
    this.template = document;
    this.array = array;
    if (indexNames) {
      this.scratch ??= new BsonWriter(1024);
      setIndex.write(this.scratch.reset(), document.bytes, document.at, FIRST_INDEX);
      this.template = rawDocument(this.scratch.bytes);
      this.indexAt = (this.locate(this.template, indexNames) as RawValue).at;
      this.array = this.locate(this.template, names) as RawValue;
    }
    this.elementAt = this.array.at + 4;
    this.position = 0;
  }

  private nextElement(writer: BsonWriter): Outcome {
    const { template, array, holders } = this;
    const { bytes } = template;
    const { names } = this.tools;
    const type = bytes[this.elementAt];
    const valueAt = nameEnd(bytes, this.elementAt + 1) + 1;
    const end = valueAt + valueSize(bytes, type, valueAt);
    const arrayEnd = array.at + readInt32(bytes, array.at);
    const shift = writer.length - template.at;
    this.scratch?.setInt32(this.indexAt, this.position++);
    writer.copy(bytes, template.at, array.at);
    writer.copy(bytes, valueAt, end);
    writer.copy(bytes, arrayEnd, template.at + readInt32(bytes, template.at));
    writer.bytes[shift + array.at - names[names.length - 1].encoded.length - 1] = type;
    const growth = end - valueAt - (arrayEnd - array.at);
    for (let depth = 0; depth < names.length; depth++) {
      writer.setInt32(shift + holders[depth], readInt32(bytes, holders[depth]) + growth);
    }
    this.elementAt = bytes[end] === 0 ? 0 : end;
    return this.elementAt > 0 ? "unfinished" : "finished";
  }
}

function unwindingOnBytes(stage: Unwinding, context: QueryContext): PassStarter | undefined {
  const { path, indexPath, preservesEmpty } = stage;
  if (indexPath && pathsOverlap(path.join("."), indexPath.join("."))) return undefined;
  const setBoth = new DocumentEditor("put").set(path, 0);
  const setIndex = new DocumentEditor("put");
  if (indexPath) for (const editor of [setBoth, setIndex]) editor.set(indexPath, 1);
  const tools: UnwindTools = {
    names: namesOf(path.join(".")),
    indexNames: indexPath && namesOf(indexPath.join(".")),
    setBoth,
    setIndex,
    preservesEmpty,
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
  originOf: (stage, path) =>
    pathsOverlap(path, stage.path.join(".")) ? undefined : originBeside(path, [stage.indexPath]),
  compile: (stage, context) =>
    preferringBytes(
      () => unwindingOnBytes(stage, context),
      (batch) => unwindEach(stage, batch),
    ),
};
