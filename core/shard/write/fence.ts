// Keeps a write at a member's own port within the ranges that its shard owns. Nobody could read what it put elsewhere,
// and what it changed there would be an orphan, or a copy that a migration is making.
import { DatabaseError, toDatabaseError } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import type { Doc } from "../../base/values.ts";
import type { Owned } from "../ranges/ownership.ts";

/** Returns the refusal, or undefined if the shard owns the document's key. */
export function unownedError(fence: Owned, ns: string, document: Doc): DatabaseError | undefined {
  try {
    const bound = fence.key.boundOf(document);
    if (fence.has(fence.key.keyOfBound(bound))) return undefined;
    const message = `This shard does not own the key ${formatValue(bound)} of ${ns}. Write to it at the cluster's port.`;
    return new DatabaseError("IllegalOperation", message);
  } catch (error) {
    return toDatabaseError(error);
  }
}

export function requireOwned(fence: Owned, ns: string, document: Doc): void {
  const refusal = unownedError(fence, ns, document);
  if (refusal) throw refusal;
}
