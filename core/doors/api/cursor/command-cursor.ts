// The cursors of commands other than `find` and `aggregate`.
import type { Document } from "bson";
import type { MaybePromise } from "../../../base/pace.ts";
import type { Reply } from "../../../base/request.ts";
import type { Doc } from "../../../base/values.ts";
import type { CursorOptions } from "../call-options.ts";
import type { Scope } from "../scope.ts";
import { AbstractCursor } from "./cursor.ts";

/** The cursor of any other command, such as `listCollections` or `listIndexes`. */
export class CommandCursor<T = Document> extends AbstractCursor<T> {
  /** @internal */
  constructor(
    parent: Scope,
    private readonly send: (scope: Scope, cursor: Doc) => MaybePromise<Reply>,
    options?: CursorOptions,
  ) {
    super(parent, options);
  }

  protected start(scope: Scope): MaybePromise<Reply> {
    return this.send(scope, cursorDoc(this.options));
  }

  clone(): CommandCursor<T> {
    return new CommandCursor(this.parent, this.send, this.options);
  }
}

/** The cursor of `runCursorCommand`. The command is sent as it is written, and the setters are for its `getMore`s. */
export class RunCommandCursor extends CommandCursor {
  setBatchSize(batchSize: number): this {
    return this.set({ batchSize });
  }

  setComment(comment: unknown): this {
    return this.set({ comment });
  }

  setMaxTimeMS(maxAwaitTimeMS: number): this {
    return this.set({ maxAwaitTimeMS, awaitData: true });
  }
}

export function cursorDoc({ batchSize }: CursorOptions): Doc {
  return new Map(batchSize == null ? [] : [["batchSize", batchSize]]);
}
