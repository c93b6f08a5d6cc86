// What a session adds to each command, and what it learns from each reply.
import { UUID } from "bson";
import type { Reply } from "../../base/request.ts";
import { type Doc, doc, type Timestamp } from "../../base/values.ts";
import { MongoExpiredSessionError, MongoTransactionError } from "./errors.ts";
import type { Deadline } from "./limits.ts";
import type { Settings } from "./settings.ts";

/**
 * Which concerns a command takes. A `retryable` write changes one document per statement; `pipelineWrite` is an
 * aggregation that ends in `$out` or `$merge`; `metadata` and `raw` take only a read preference, the latter only one
 * given with the call; `cursor` continues or ends a cursor.
 */
export type CommandKind = "read" | "write" | "retryable" | "pipelineWrite" | "metadata" | "raw" | "cursor";

/** `empty` is a transaction that was committed before it ran any command. */
export type TransactionPhase = "none" | "starting" | "active" | "committed" | "empty" | "aborted";

export class SessionState {
  readonly id = new UUID();
  readonly lsid: Doc = doc({ id: this.id });
  txnNumber = 0n;
  phase: TransactionPhase = "none";
  transaction: Settings | undefined;
  operationTime: Timestamp | undefined;
  clusterTime: Doc | undefined;
  snapshotTime: Timestamp | undefined;
  hasEnded = false;
  defaultTimeoutMs: number | undefined;
  /** The deadline of the `withTransaction` that is running, which all its operations share. */
  deadline: Deadline | undefined;

  constructor(
    /** The executor of the client that started the session. No other may use it. */
    readonly owner: object,
    readonly mode: { causalConsistency: boolean; snapshot?: boolean },
  ) {}

  get inTransaction(): boolean {
    return this.phase === "starting" || this.phase === "active";
  }

  apply(body: Doc, kind: CommandKind): void {
    if (this.hasEnded) throw new MongoExpiredSessionError("Cannot use a session that has ended");
    body.set("lsid", this.lsid);
    if (this.clusterTime) body.set("$clusterTime", this.clusterTime);
    if (this.inTransaction) {
      if (kind === "read" && this.transaction?.readPreference) {
        throw new MongoTransactionError("Read preference in a transaction must be primary");
      }
      this.applyTransaction(body);
      return;
    }
    if (kind === "cursor") return;
    this.phase = "none";
    if (this.mode.snapshot) body.set("readConcern", doc({ level: "snapshot", atClusterTime: this.snapshotTime }));
    else if (kind === "read" || kind === "pipelineWrite") this.applyCausality(body);
  }

  private applyTransaction(body: Doc): void {
    body.set("txnNumber", this.txnNumber).set("autocommit", false);
    if (this.phase !== "starting") return;
    this.phase = "active";
    body.set("startTransaction", true);
    if (this.transaction?.readConcern) body.set("readConcern", this.transaction.readConcern);
    this.applyCausality(body);
  }

  private applyCausality(body: Doc): void {
    if (!this.mode.causalConsistency || !this.operationTime) return;
    const given = body.get("readConcern") as Doc | undefined;
    const concern: Doc = given ? new Map(given) : new Map();
    body.set("readConcern", concern.set("afterClusterTime", this.operationTime));
  }

  observe(reply: Reply): Reply {
    const { body, cursor } = reply;
    this.advanceOperationTime(body.get("operationTime") as Timestamp | undefined);
    this.advanceClusterTime(body.get("$clusterTime") as Doc | undefined);
    if (this.mode.snapshot) {
      this.snapshotTime ??= (cursor?.extra?.get("atClusterTime") ?? body.get("atClusterTime")) as Timestamp | undefined;
    }
    return reply;
  }

  advanceOperationTime(time: Timestamp | undefined): void {
    if (time && time !== this.operationTime && (!this.operationTime || time.greaterThan(this.operationTime)))
      this.operationTime = time;
  }

  advanceClusterTime(time: Doc | undefined): void {
    if (time === this.clusterTime) return;
    const known = this.clusterTime?.get("clusterTime") as Timestamp | undefined;
    if (time && (!known || (time.get("clusterTime") as Timestamp).greaterThan(known))) this.clusterTime = time;
  }
}
