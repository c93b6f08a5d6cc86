// All that a script can ask of the host, besides `sleep`. Each is a computation on its arguments.
import { createHash, randomUUID } from "node:crypto";
import { compareValues } from "../../base/compare.ts";
import { encodedSize } from "../../base/encode.ts";
import { isDoc, ObjectId, type Value } from "../../base/values.ts";

function encodingOf(name: Value): BufferEncoding {
  return name === "hex" ? "hex" : "base64";
}

export function callHostFunction([name, first, second, third]: readonly Value[]): string | number {
  if (name === "newObjectId") return new ObjectId().toHexString();
  if (name === "newUuid") return randomUUID();
  if (name === "compare") return Math.sign(compareValues(first, second));
  if (name === "size" && isDoc(first)) return encodedSize(first);
  if (typeof first !== "string") throw new TypeError("The argument must be a string");
  if (name === "md5") return createHash("md5").update(first).digest("hex");
  return Buffer.from(first, encodingOf(second)).toString(encodingOf(third));
}
