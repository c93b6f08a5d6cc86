// The operations of a journal record, read without the engine. asm/tree/change.ts has the layout.
import { JournalOperation } from "../../asm/shared.ts";
import type { TreeId } from "../engine/view.ts";
import { type TreeKindName, treeKindOf } from "./pages.ts";

const HEAD_BYTES = 12;

export type TreeOperation = { readonly tree: TreeId } & (
  | { readonly name: "create"; readonly kind: TreeKindName }
  | { readonly name: "drop" }
  /** A removal has no value. */
  | { readonly name: "change"; readonly key: string; readonly value: Buffer | undefined }
);

export function* readOperations(bytes: Buffer): Generator<TreeOperation> {
  for (let at = 0; at + HEAD_BYTES <= bytes.length; ) {
    const [head, keyLength, valueLength] = [0, 4, 8].map((offset) => bytes.readUInt32LE(at + offset));
    const [tree, code] = [head >>> 3, head & 7];
    const keyStart = at + HEAD_BYTES;
    const keyEnd = keyStart + keyLength;
    at = code === JournalOperation.create ? keyStart : keyEnd + valueLength;
    if (code === JournalOperation.create) yield { name: "create", tree, kind: treeKindOf(keyLength) ?? "plain" };
    else if (code === JournalOperation.drop) yield { name: "drop", tree };
    else {
      const key = bytes.toString("latin1", keyStart, keyEnd);
      yield {
        name: "change",
        tree,
        key,
        value: code === JournalOperation.put ? bytes.subarray(keyEnd, at) : undefined,
      };
    }
  }
}
