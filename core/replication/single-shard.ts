// Shards of one member: an ordinary one, and the config store.
import { fail } from "../base/errors.ts";
import type { MaybePromise } from "../base/pace.ts";
import { type Doc, isNumeric, isTruthy, toNumber } from "../base/values.ts";
import { Documents } from "../shard/data/documents.ts";
import type { MemberOptions } from "../shard/member.ts";
import { LoggedMember } from "./logged-member.ts";
import type { Shard } from "./shard.ts";

export class SingleShard extends LoggedMember implements Shard {
  constructor(
    readonly name: string,
    options: MemberOptions,
  ) {
    super(options);
    this.rangeDeleter.resume();
    this.transactions.resume();
  }

  awaitWriteConcern(concern: Doc | undefined): MaybePromise<void> {
    if (!concern) return;
    const w = concern.get("w");
    if (isNumeric(w) && toNumber(w) > 1) fail("UnsatisfiableWriteConcern", "Not enough data-bearing nodes");
    if (typeof w === "string" && w !== "majority") {
      fail("UnknownReplWriteConcern", `No write concern mode named '${w}' found in replica set configuration`);
    }
    const isJournaled = concern.has("j")
      ? isTruthy(concern.get("j"))
      : w === "majority" || isTruthy(concern.get("fsync"));
    return isJournaled ? this.sync() : undefined;
  }
}

/** It holds the `config` and `admin` databases, and is always on the router's thread. */
export class ConfigShard extends SingleShard {
  private depth = 0;

  documents(ns: string): Documents {
    return new Documents(this.dataset, ns, () => {
      if (this.depth === 0) this.dataset.commit();
    });
  }

  /** Makes the work's writes through `documents` one journal record. The work must not fail halfway. */
  atomically(work: () => void): void {
    this.depth++;
    try {
      work();
    } finally {
      if (--this.depth === 0) this.dataset.commit();
    }
  }
}
