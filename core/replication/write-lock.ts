// `fsync` with `lock`: while a member is locked its files do not change, so they can be copied.
import { fail } from "../base/errors.ts";
import type { Shard } from "./shard.ts";

/** The calls that may write. */
const WRITES = [
  "insert",
  "update",
  "delete",
  "createCollection",
  "modifyCollection",
  "renameCollection",
  "dropCollection",
  "createIndexes",
  "dropIndexes",
  "receiveBatch",
  "receiveChanges",
  "addRangeDeletion",
  "readyRangeDeletion",
  "forgetRangeDeletion",
  "awaitRangeDeletion",
  "commitTransaction",
  "prepareTransaction",
  "appendOplog",
] as const satisfies (keyof Shard)[];

type Methods = Record<string, (...parameters: unknown[]) => unknown>;

/** It hides the member's write methods behind ones that wait, so that writes pay nothing for it at other times. */
export class WriteLock {
  count = 0;
  private release: (() => void) | undefined;
  private readonly methods: Methods;

  constructor(private readonly member: { isLocked: boolean }) {
    this.methods = member as unknown as Methods;
  }

  lock(): void {
    if (this.count++ > 0) return;
    const { methods } = this;
    this.member.isLocked = true;
    const released = new Promise<void>((resolve) => {
      this.release = resolve;
    });
    for (const name of WRITES) methods[name] = (...parameters) => released.then(() => methods[name](...parameters));
  }

  unlock(): void {
    if (this.count === 0) fail("IllegalOperation", "fsyncUnlock called when not locked");
    if (--this.count > 0) return;
    for (const name of WRITES.toReversed()) delete this.methods[name];
    this.member.isLocked = false;
    this.release?.();
  }
}
