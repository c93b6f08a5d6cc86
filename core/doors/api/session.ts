// The driver's ClientSession, with its transactions and their rules for retrying.
import type { Timestamp, UUID } from "bson";
import { ErrorCategory, ErrorCode } from "../../base/error-codes.ts";
import { type Doc, doc } from "../../base/values.ts";
import { CommandRequest } from "../../commands/request.ts";
import { docToObject } from "./codec/decoder.ts";
import { toDoc, toValue } from "./codec/to-value.ts";
import {
  hasErrorCode,
  hasErrorLabel,
  invalidArgument,
  type MongoError,
  MongoExpiredSessionError,
  MongoOperationTimeoutError,
  MongoTransactionError,
} from "./errors.ts";
import { type Executor, isAcknowledged } from "./executor.ts";
import { backOff, Deadline, type TimeoutOptions } from "./limits.ts";
import { checkWriteConcern } from "./replies.ts";
import { SessionState } from "./session-state.ts";
import { checkTimeout, type InheritedOptions, inherit, type Settings } from "./settings.ts";
import type { ClusterTime } from "./types.ts";

export interface TransactionOptions
  extends Pick<InheritedOptions, "readConcern" | "writeConcern" | "readPreference" | "timeoutMS"> {
  maxCommitTimeMS?: number;
}

export interface ClientSessionOptions {
  causalConsistency?: boolean;
  /** Every read sees the snapshot of the first. */
  snapshot?: boolean;
  defaultTransactionOptions?: TransactionOptions;
  /** The `timeoutMS` of the session's operations and transactions, in place of the client's. */
  defaultTimeoutMS?: number;
}

const TRANSIENT = "TransientTransactionError";
const UNKNOWN_RESULT = "UnknownTransactionCommitResult";
const RETRY_FOR_MS = 120_000;

export class ClientSession {
  /** @internal */
  readonly state: SessionState;
  readonly defaultTransactionOptions: TransactionOptions;
  private maxCommitTimeMS: number | undefined;

  /** @internal */
  constructor(
    private readonly executor: Executor,
    private readonly settings: Settings,
    { causalConsistency, snapshot, defaultTransactionOptions = {}, defaultTimeoutMS }: ClientSessionOptions = {},
  ) {
    if (causalConsistency && snapshot) invalidArgument('"causalConsistency" and "snapshot" are mutually exclusive');
    this.state = new SessionState(executor, { causalConsistency: causalConsistency ?? !snapshot, snapshot });
    this.state.defaultTimeoutMs = checkTimeout(defaultTimeoutMS);
    this.defaultTransactionOptions = defaultTransactionOptions;
  }

  get id(): { id: UUID } {
    return { id: this.state.id };
  }

  get hasEnded(): boolean {
    return this.state.hasEnded;
  }

  get snapshotEnabled(): boolean {
    return this.state.mode.snapshot === true;
  }

  get operationTime(): Timestamp | undefined {
    return this.state.operationTime;
  }

  get clusterTime(): ClusterTime | undefined {
    return this.state.clusterTime && (docToObject(this.state.clusterTime, { promoteLongs: false }) as ClusterTime);
  }

  advanceOperationTime(operationTime: Timestamp): void {
    this.state.advanceOperationTime(toValue(operationTime, {}) as Timestamp);
  }

  advanceClusterTime(clusterTime: ClusterTime): void {
    if (clusterTime?.clusterTime?._bsontype !== "Timestamp") {
      invalidArgument('A cluster time must have a "clusterTime" that is a BSON Timestamp');
    }
    this.state.advanceClusterTime(toDoc(clusterTime, {}));
  }

  equals(other: ClientSession): boolean {
    return other === this;
  }

  inTransaction(): boolean {
    return this.state.inTransaction;
  }

  startTransaction(options?: TransactionOptions): void {
    const { state } = this;
    if (state.hasEnded) throw new MongoExpiredSessionError("Cannot use a session that has ended");
    if (state.mode.snapshot) throw new MongoTransactionError("Transactions are not supported in snapshot sessions");
    if (state.inTransaction) throw new MongoTransactionError("Transaction already in progress");
    const settings = this.transactionSettings(options);
    if (!isAcknowledged(settings)) {
      throw new MongoTransactionError("Transactions do not support unacknowledged write concern");
    }
    state.transaction = settings;
    state.txnNumber++;
    state.phase = "starting";
    this.maxCommitTimeMS = options?.maxCommitTimeMS ?? this.defaultTransactionOptions.maxCommitTimeMS;
  }

  private transactionSettings(options: TransactionOptions | undefined): Settings {
    const own = inherit(this.settings, { timeoutMS: this.state.defaultTimeoutMs });
    return inherit(inherit(own, this.defaultTransactionOptions), options);
  }

  private startDeadline(options: TimeoutOptions | undefined): Deadline | undefined {
    return Deadline.after(this.executor.clock, checkTimeout(options?.timeoutMS) ?? this.state.transaction?.timeoutMS);
  }

  async commitTransaction(options?: TimeoutOptions): Promise<void> {
    const { state } = this;
    const { phase } = state;
    if (phase === "none") throw new MongoTransactionError("No transaction started");
    if (phase === "aborted") {
      throw new MongoTransactionError("Cannot call commitTransaction after calling abortTransaction");
    }
    const deadline = state.deadline ?? this.startDeadline(options);
    // Without the time to send it, the transaction stays open, so that it can still be aborted.
    deadline?.remainingMs();
    state.phase = phase === "starting" || phase === "empty" ? "empty" : "committed";
    if (state.phase === "empty") return;
    try {
      await this.finish("commitTransaction", deadline, phase === "committed");
    } catch (error) {
      if (
        error instanceof MongoOperationTimeoutError ||
        hasErrorCode(error, ErrorCode.MaxTimeMSExpired, ErrorCode.WriteConcernTimeout, ...ErrorCategory.retryable)
      ) {
        (error as MongoError).addErrorLabel(UNKNOWN_RESULT);
      }
      throw error;
    }
  }

  async abortTransaction(options?: TimeoutOptions): Promise<void> {
    const { state } = this;
    const { phase } = state;
    if (phase === "none") throw new MongoTransactionError("No transaction started");
    if (phase === "aborted") throw new MongoTransactionError("Cannot call abortTransaction twice");
    if (!state.inTransaction) {
      throw new MongoTransactionError("Cannot call abortTransaction after calling commitTransaction");
    }
    state.phase = "aborted";
    // A transaction that cannot be aborted has been already, or will be when its lifetime ends.
    if (phase === "active") await this.finish("abortTransaction", this.startDeadline(options), false).catch(() => {});
  }

  /** Sends the commit or the abort, and once more after a failover. */
  private async finish(
    name: string,
    deadline: Deadline | undefined,
    isRepeat: boolean,
    mayRetry = true,
  ): Promise<void> {
    const { lsid, txnNumber, transaction } = this.state;
    const body = doc({ [name]: 1, lsid, txnNumber, autocommit: false });
    const isCommit = name === "commitTransaction";
    const concern = isCommit && isRepeat ? majorityOf(transaction?.writeConcern) : transaction?.writeConcern;
    if (concern) body.set("writeConcern", concern);
    if (isCommit && this.maxCommitTimeMS) body.set("maxTimeMS", this.maxCommitTimeMS);
    try {
      checkWriteConcern(
        await this.executor.send(CommandRequest.unprepared({ db: "admin", body }), this.state, { deadline }),
      );
    } catch (error) {
      if (!mayRetry || !hasErrorCode(error, ...ErrorCategory.retryable)) throw error;
      await this.finish(name, deadline, true, false);
    }
  }

  /** Runs `work` in a transaction and commits it. After a transient error, such as a conflict, `work` runs again. */
  async withTransaction<T>(work: (session: ClientSession) => Promise<T>, options?: TransactionOptions): Promise<T> {
    const { clock } = this.executor;
    const { state } = this;
    const outer = state.deadline;
    state.deadline = Deadline.after(clock, this.transactionSettings(options).timeoutMS);
    const endMs = state.deadline ? Number.POSITIVE_INFINITY : clock.now() + RETRY_FOR_MS;
    try {
      return await this.attemptUntil(endMs, work, options);
    } finally {
      state.deadline = outer;
    }
  }

  private async attemptUntil<T>(
    endMs: number,
    work: (session: ClientSession) => Promise<T>,
    options: TransactionOptions | undefined,
  ): Promise<T> {
    for (let attempt = 0; ; attempt++) {
      this.startTransaction(options);
      try {
        const pending = work(this);
        if (typeof pending?.then !== "function") {
          invalidArgument("Function provided to `withTransaction` must return a Promise");
        }
        const result = await pending;
        if (this.inTransaction()) await this.commitUntilKnown(endMs);
        return result;
      } catch (error) {
        if (this.inTransaction()) await this.abortTransaction();
        if (!hasErrorLabel(error, TRANSIENT)) throw error;
        this.throwIfOutOfTime(endMs, error);
      }
      await backOff(attempt);
    }
  }

  private async commitUntilKnown(endMs: number): Promise<void> {
    for (let attempt = 0; ; attempt++) {
      try {
        return await this.commitTransaction();
      } catch (error) {
        const isTimeout =
          error instanceof MongoOperationTimeoutError || hasErrorCode(error, ErrorCode.MaxTimeMSExpired);
        if (isTimeout || !hasErrorLabel(error, UNKNOWN_RESULT)) throw error;
        this.throwIfOutOfTime(endMs, error);
      }
      await backOff(attempt);
    }
  }

  private throwIfOutOfTime(endMs: number, lastError: unknown): void {
    const { deadline } = this.state;
    if (deadline?.hasPassed) throw deadline.error(lastError);
    if (this.executor.clock.now() >= endMs) throw lastError;
  }

  /** Aborts any open transaction. The session's id is not used again. */
  async endSession(): Promise<void> {
    const { state, executor } = this;
    if (state.hasEnded) return;
    if (state.inTransaction) await this.abortTransaction();
    state.hasEnded = true;
    try {
      await executor.send(CommandRequest.unprepared({ db: "admin", body: doc({ endSessions: [state.lsid] }) }));
    } catch {
      // The database forgets an idle session by itself.
    }
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.endSession();
  }
}

/** A repeated commit must not be rolled back after it is reported. */
function majorityOf(concern: Doc | undefined): Doc {
  return new Map([...doc({ wtimeout: 10_000 }), ...(concern ?? []), ["w", "majority"]]);
}
