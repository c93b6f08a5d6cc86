// An `$expr` or a `$where` may take any time for each document. Slices of such a scan are sized by how long the last
// one took, so that others still get their turn and `killOp` is heard.
import { elapsedMs } from "../../base/clock.ts";
import type { Condition } from "../../query/filter/condition.ts";

const FIRST_DOCUMENTS = 16;
const MAX_DOCUMENTS = 2 ** 20;
const SLICE_MS = 4;

export class Throttle {
  private documents = FIRST_DOCUMENTS;
  private lastMs: number | undefined;

  /** Undefined if the condition's cost is bounded by the document's size. */
  static for(condition: Condition): Throttle | undefined {
    return hasDocumentTest(condition) ? new Throttle() : undefined;
  }

  /** The most documents of the next slice. */
  next(): number {
    const now = elapsedMs();
    if (this.lastMs !== undefined) {
      const isQuick = now - this.lastMs < SLICE_MS;
      this.documents = isQuick ? Math.min(this.documents * 2, MAX_DOCUMENTS) : Math.ceil(this.documents / 2);
    }
    this.lastMs = now;
    return this.documents;
  }
}

function hasDocumentTest(condition: Condition): boolean {
  if (condition.kind === "and" || condition.kind === "or") return condition.children.some(hasDocumentTest);
  return condition.kind === "not" ? hasDocumentTest(condition.child) : condition.kind === "documentTest";
}
