import { fail } from "../../../base/errors.ts";
import { andThen, type MaybePromise } from "../../../base/pace.ts";
import { type Doc, isDoc, isNullish, typeName, type Value } from "../../../base/values.ts";
import { editable } from "../../annotations.ts";
import { parseFieldPath } from "../../expression/names.ts";
import type { Source } from "../environment.ts";
import { getNested, setNested } from "../fields.ts";
import { Options } from "../options.ts";
import { BATCH_DOCUMENTS } from "../source.ts";
import { type StageBody, unionOf, without } from "../stage.ts";

export interface Unwinding {
  readonly path: readonly string[];
  readonly indexPath: readonly string[] | undefined;
  readonly preservesEmpty: boolean;
}

export function readUnwinding(operand: Value): Unwinding {
  const spec = typeof operand === "string" ? new Map([["path", operand]]) : operand;
  if (!isDoc(spec)) fail(15981, `$unwind takes a string or an object, but found ${typeName(operand)}`);
  const options = new Options("$unwind", spec, ["path", "preserveNullAndEmptyArrays", "includeArrayIndex"], 28811);
  const path = options.string("path", 28808) || options.missing("path", 28812);
  if (path[0] !== "$") fail(28818, `The path of $unwind must start with '$': ${path}`);
  const index = options.string("includeArrayIndex", 28810);
  return {
    path: parseFieldPath(path.slice(1)),
    indexPath: index === undefined ? undefined : parseFieldPath(index),
    preservesEmpty: options.boolean("preserveNullAndEmptyArrays", 28809) ?? false,
  };
}

/** The document with one element in place of the array. With neither an element nor an index, the field is removed. */
export function unwound({ path, indexPath }: Unwinding, document: Doc, element?: Value, index?: number): Doc {
  const result = setNested(editable(document), path, element);
  return indexPath ? setNested(result, indexPath, index === undefined ? null : BigInt(index)) : result;
}

/** Keeps its place within an array, so that no batch is large, however long the arrays are. */
class UnwindingSource implements Source {
  private batch: Doc[] = [];
  private documentAt = 0;
  private elementAt = 0;

  constructor(
    private readonly input: Source,
    private readonly unwinding: Unwinding,
  ) {}

  next(): MaybePromise<Doc[] | undefined> {
    if (this.documentAt < this.batch.length) return this.unwindSome();
    return andThen(this.input.next(), (batch) => {
      this.batch = batch ?? [];
      this.documentAt = 0;
      return batch && this.unwindSome();
    });
  }

  close(): MaybePromise<void> {
    return this.input.close();
  }

  private unwindSome(): Doc[] {
    const { batch, unwinding } = this;
    const { path, indexPath, preservesEmpty } = unwinding;
    const output: Doc[] = [];
    for (; this.documentAt < batch.length; this.documentAt++) {
      if (output.length >= BATCH_DOCUMENTS) break;
      const document = batch[this.documentAt];
      const value = getNested(document, path);
      if (!Array.isArray(value)) {
        if (!preservesEmpty && isNullish(value)) continue;
        output.push(indexPath ? setNested(editable(document), indexPath, null) : document);
        continue;
      }
      if (value.length === 0 && preservesEmpty) output.push(unwound(unwinding, document));
      const end = Math.min(value.length, this.elementAt + BATCH_DOCUMENTS - output.length);
      for (let at = this.elementAt; at < end; at++) output.push(unwound(unwinding, document, value[at], at));
      this.elementAt = end < value.length ? end : 0;
      if (end < value.length) break;
    }
    return output;
  }
}

export function parseUnwind(operand: Value): StageBody {
  const unwinding = readUnwinding(operand);
  const { path, indexPath } = unwinding;
  return {
    run: (input) => new UnwindingSource(input, unwinding),
    needs: (after) => unionOf(without(after, indexPath), [path[0]]),
    keeps: (field) => field !== path[0] && field !== indexPath?.[0],
    distributes: true,
  };
}
