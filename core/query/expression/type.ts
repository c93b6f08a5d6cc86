// The operators that tell a value's type or size, or take it apart.

import { textByteLength } from "../../../bindings/engine/text.ts";
import { encodedSize } from "../../base/encode.ts";
import { Binary, isDoc, isNumeric, Timestamp, typeName } from "../../base/values.ts";
import { wrongOperand } from "./operands.ts";
import { type Operator, type OperatorTable, unary, unaryOrNull } from "./operator.ts";

function timestampPart(part: "t" | "i"): Operator {
  return unaryOrNull((value, name) => {
    if (value instanceof Timestamp) return BigInt(value[part]);
    return wrongOperand(5687301, `${name}'s argument`, "a timestamp", value);
  });
}

export const TYPE_OPERATORS: OperatorTable = {
  $type: unary(typeName),
  $isArray: unary((value) => Array.isArray(value)),
  $isNumber: unary(isNumeric),
  $subtype: unaryOrNull((value) =>
    value instanceof Binary ? value.sub_type : wrongOperand(10389300, "$subtype's argument", "binData", value),
  ),
  $binarySize: unaryOrNull((value) => {
    if (typeof value === "string") return textByteLength(value);
    if (value instanceof Binary) return value.length();
    return wrongOperand(51276, "$binarySize's argument", "a string or binData", value);
  }),
  $bsonSize: unaryOrNull((value) =>
    isDoc(value) ? encodedSize(value) : wrongOperand(31393, "$bsonSize's argument", "an object", value),
  ),
  $tsSecond: timestampPart("t"),
  $tsIncrement: timestampPart("i"),
};
