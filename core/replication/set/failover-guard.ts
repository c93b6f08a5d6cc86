// The operations that may not go on after a failover, since what they wrote or were told may no longer hold.
import { fail } from "../../base/errors.ts";
import type { LoggedMember } from "../logged-member.ts";
import type { HistoryRequest } from "../shard.ts";

const MAX_UNVERIFIED = 10_000;
const OPERATION_IDS = 2 ** 31 - 1;

/** Operations' ids rise, and wrap round. */
function isNotAfter(id: number, other: number): boolean {
  return other > 0 && (other - id + OPERATION_IDS) % OPERATION_IDS < OPERATION_IDS / 2;
}

export class FailoverGuard {
  /** The newest operation that a primary has written for. */
  private newest = 0;
  /** The newest operation whose writes a failover may have lost. */
  private lostUpTo = 0;
  /** This holds, by operation, the questions about a session that were answered without a primary. */
  private readonly unverified = new Map<number, HistoryRequest>();

  constructor(private readonly setName: string) {}

  /** Runs before each request that the operation sends to the primary. */
  admit(operationId: number, primary: LoggedMember): void {
    this.refuseIfLost(operationId);
    if (this.unverified.size > 0) this.verifyHistory(operationId, primary);
    if (!isNotAfter(operationId, this.newest)) this.newest = operationId;
  }

  refuseIfLost(operationId: number): void {
    if (isNotAfter(operationId, this.lostUpTo)) this.refuse();
  }

  noteLostWrites(): void {
    this.lostUpTo = this.newest;
  }

  noteGuess(request: HistoryRequest): void {
    const { unverified } = this;
    for (const oldest of unverified.keys()) if (unverified.size < MAX_UNVERIFIED || !unverified.delete(oldest)) break;
    unverified.set(request.operationId, request);
  }

  /** The member that has become primary may have a first attempt that no running member had. */
  private verifyHistory(operationId: number, primary: LoggedMember): void {
    const asked = this.unverified.get(operationId);
    this.unverified.delete(operationId);
    if (asked && primary.log.statements.history(asked.lsid).txnNumber === asked.txnNumber) this.refuse();
  }

  private refuse(): never {
    return fail("InterruptedDueToReplStateChange", `${this.setName} has changed its primary during the operation`);
  }
}
