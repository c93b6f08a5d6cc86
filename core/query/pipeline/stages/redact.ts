// `$redact`, which drops the parts of a document that an expression judges.

import { FieldCursor } from "../../../base/decode.ts";
import type { BsonWriter } from "../../../base/encode.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { isRepeatedName, storedName } from "../../../base/irregular.ts";
import { findField, rawDocument } from "../../../base/raw.ts";
import { BsonType, type Doc, isDoc, type Value } from "../../../base/values.ts";
import type { VariableCell } from "../../context.ts";
import { dependenciesOf } from "../../expression/analysis.ts";
import { compileExpression } from "../../expression/compile.ts";
import { generateProgram, type Program } from "../../expression/generated/program.ts";
import type { Result } from "../../expression/operands.ts";
import { parseExpression } from "../../expression/parse.ts";
import type { BytesChange } from "../../rows/rows.ts";
import { abandon, checkAttempt } from "../../slicing.ts";
import type { StageDefinition } from "../definition.ts";
import { mappingStage } from "../on-bytes.ts";
import type { StageOf } from "../stage.ts";

const VERDICTS = { KEEP: "keep", PRUNE: "prune", DESCEND: "descend" };

export const REDACT: StageDefinition<StageOf<"redact">> = {
  // Field paths read the part that is judged, while `$$ROOT` stays the whole document.
  parsers: { $redact: (operand) => ({ kind: "redact", verdict: parseExpression(operand, ["CURRENT"]) }) },
  distributes: true,
  reads: ({ verdict }, into) => dependenciesOf(verdict, into).paths.add(""),
  originOf: (_stage, path) => ({ path, isExact: false }),
  compile({ verdict }, outer) {
    const variables = new Map([...(outer.variables ?? []), ...Object.entries(VERDICTS)]);
    const current: VariableCell = { value: undefined };
    const context = { ...outer, variables, cells: new Map(outer.cells).set("CURRENT", current) };
    const evaluate = compileExpression(verdict, context);
    const redact = (root: Doc): Doc | undefined =>
      redactObject(root, (part) => {
        current.value = part;
        return evaluate(root);
      });
    return mappingStage(redact, () => {
      const program = generateProgram([verdict], context);
      return program && redactionOnBytes(program, current);
    });
  },
};

function redactObject(part: Doc, judge: (part: Doc) => Value | undefined): Doc | undefined {
  const verdict = judge(part);
  if (verdict === VERDICTS.KEEP) return part;
  if (verdict === VERDICTS.PRUNE) return undefined;
  if (verdict !== VERDICTS.DESCEND) {
    fail(17053, `$redact's expression must give $$KEEP, $$DESCEND or $$PRUNE, but gave ${formatValue(verdict)}`);
  }
  const result: Doc = new Map();
  for (const [name, field] of part) {
    // A repeat of a name goes with the first, whose place it would otherwise take.
    if (isRepeatedName(name) && !result.has(storedName(name))) continue;
    const kept = redactValue(field, judge);
    if (kept !== undefined) result.set(name, kept);
  }
  return result;
}

function redactValue(value: Value, judge: (part: Doc) => Value | undefined): Value | undefined {
  if (Array.isArray(value)) return value.map((item) => redactValue(item, judge)).filter((item) => item !== undefined);
  return isDoc(value) ? redactObject(value, judge) : value;
}

function isRepeatedLater(bytes: Buffer, { start, valueAt, end }: FieldCursor): boolean {
  // A search starts after a document's size, so this one starts at the next field.
  return findField(bytes, end - 4, bytes.subarray(start + 1, valueAt)) >= 0;
}

function redactionOnBytes(program: Program, current: VariableCell): BytesChange {
  const verdicts: Result[] = [];
  /** Writes what is kept of the object or the array at `at`. Returns false if that is nothing. */
  const redact = (writer: BsonWriter, bytes: Buffer, rootAt: number, type: number, at: number): boolean => {
    if (type === BsonType.object) {
      checkAttempt();
      current.value = rawDocument(bytes, at);
      program(bytes, rootAt, verdicts);
      if (verdicts[0] === VERDICTS.PRUNE) return false;
      if (verdicts[0] === VERDICTS.KEEP) {
        writer.value(type, current.value);
        return true;
      }
      if (verdicts[0] !== VERDICTS.DESCEND) abandon();
    }
    const start = writer.open();
    for (let field = new FieldCursor(bytes, at), index = 0; field.next(); ) {
      const fieldStart = writer.length;
      if (type === BsonType.array) writer.header(field.type, index);
      else writer.copy(bytes, field.start, field.valueAt);
      const isContainer = field.type === BsonType.object || field.type === BsonType.array;
      if (!isContainer) writer.copy(bytes, field.valueAt, field.end);
      if (!isContainer || redact(writer, bytes, rootAt, field.type, field.valueAt)) index++;
      else if (type === BsonType.object && isRepeatedLater(bytes, field)) abandon();
      else writer.length = fieldStart;
    }
    writer.close(start);
    return true;
  };
  return (writer, bytes, at) => {
    redact(writer, bytes, at, BsonType.object, at);
    current.value = undefined;
  };
}
