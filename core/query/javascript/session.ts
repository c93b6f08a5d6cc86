// The scripts of one command, on the router and on every shard: their sandbox, and their limits.
//
// A script runs in turns of a millisecond, each a step of a loop that the evaluation around it can suspend
// (slicing.ts). The shards of one thread share the sandbox, so a call first helps any earlier one to its end.
import { createHash, randomUUID } from "node:crypto";
import { elapsedMs } from "../../base/clock.ts";
import { compareValues } from "../../base/compare.ts";
import { encodedSize } from "../../base/encode.ts";
import { DatabaseError } from "../../base/errors.ts";
import { type Doc, doc, isDoc, isNumeric, ObjectId, toNumber, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { fold } from "../slicing.ts";
import { type GuestCall, Sandbox } from "./sandbox.ts";
import { readResponse, writeRequest } from "./transfer.ts";

export interface ScriptSettings {
  enabled: boolean;
  heapLimitMB: number;
  /** The limit applies to each call of a script. */
  timeLimitMs: number;
}

export const DEFAULT_SCRIPT_SETTINGS: Readonly<ScriptSettings> = {
  enabled: true,
  heapLimitMB: 256,
  timeLimitMs: 10_000,
};

/** How a script is called: see ACTIONS in guest.ts. */
export type Action = "test" | "call" | "fold" | "map";

/** A session travels among a command's variables, under a name that no expression can spell. */
export const SESSION_VARIABLE = "$scripts";

const SLEEP_STEP_MS = 1;

/** The value of SESSION_VARIABLE. Its fields are what another thread needs to make a session like its own. */
class SessionToken extends Map<string, Value> {
  constructor(readonly session: ScriptSession) {
    super(doc({ ...session.settings }));
  }
}

/** Compiling a script without a session throws this. A command that may have a session then starts again with one. */
export class ScriptsNotLoaded extends DatabaseError {
  constructor(readonly operator: string) {
    super(operator === "$where" ? "BadValue" : "QueryFeatureNotAllowed", `${operator} is not allowed in this context`);
  }
}

export function requireScriptSession({ variables }: QueryContext, operator: string): ScriptSession {
  const token = variables?.get(SESSION_VARIABLE);
  if (!(token instanceof SessionToken)) throw new ScriptsNotLoaded(operator);
  if (token.session.settings.enabled) return token.session;
  const reason = `Cannot run ${operator}: server-side JavaScript is turned off`;
  throw new DatabaseError(operator === "$where" ? "BadValue" : 31264, reason);
}

export class ScriptSession {
  readonly token: Doc;
  /** While it is set, a call's first `sleep` only adds to it, and the command waits before it replies. */
  owedSleepMs: number | undefined;
  private sandbox: Sandbox | undefined;
  private readonly scriptIds = new Map<string, number>();
  private readonly parsedScripts = new Set<string>();
  private readonly knownScripts = new Set<string>();
  private hasSlept = false;
  private failure: DatabaseError | undefined;

  constructor(
    readonly settings: Readonly<ScriptSettings>,
    private readonly checkInterrupt: () => void,
  ) {
    this.token = new SessionToken(this);
  }

  /** Gives variables that have come from another thread a session on this one. */
  static async copyFor(variables: Doc, maxTimeMs = Infinity): Promise<ScriptSession> {
    const token = variables.get(SESSION_VARIABLE) as Doc;
    const [enabled, heapLimitMB, timeLimitMs] = ["enabled", "heapLimitMB", "timeLimitMs"].map((name) =>
      token.get(name),
    );
    const deadlineMs = elapsedMs() + maxTimeMs;
    const session = new ScriptSession({ enabled, heapLimitMB, timeLimitMs } as ScriptSettings, () => {
      if (elapsedMs() > deadlineMs) throw new DatabaseError("MaxTimeMSExpired", "operation exceeded time limit");
    });
    await session.load();
    if (enabled) session.define((token.get("globals") as Doc | undefined) ?? new Map());
    variables.set(SESSION_VARIABLE, session.token);
    return session;
  }

  async load(): Promise<void> {
    if (this.settings.enabled)
      this.sandbox = await Sandbox.open(this.settings.heapLimitMB, (request) => this.answer(request));
  }

  close(): void {
    this.sandbox?.close();
    this.sandbox = undefined;
  }

  define(values: Doc): void {
    this.token.set("globals", values);
    if (values.size > 0) this.send(() => writeRequest("define", 0, [values]));
  }

  /** Checks the syntax, once. It runs none of the script. */
  parse(source: string): void {
    if (!this.parsedScripts.has(source)) this.send(() => writeRequest("parse", 0, [source]));
    this.parsedScripts.add(source);
  }

  run(action: Action, source: string, values: readonly Value[]): Value {
    const id = this.scriptIds.get(source) ?? this.scriptIds.size;
    this.scriptIds.set(source, id);
    // Calls may wait for their turn in any order, so each brings the source until one has ended.
    const response = this.send(() =>
      writeRequest(action, id, values, this.knownScripts.has(source) ? undefined : source),
    );
    this.knownScripts.add(source);
    return readResponse(response, values);
  }

  private answer(request: string): string {
    const values = readResponse(request, []) as Value[];
    if (values[0] !== "sleep") return JSON.stringify(callHostFunction(values));
    if (!isNumeric(values[1])) throw new TypeError("sleep takes a number of milliseconds");
    return String(this.sleep(Math.min(toNumber(values[1]) || 0, Number.MAX_SAFE_INTEGER)));
  }

  /** Sleeps for a part of the duration, and returns what is left of it. */
  private sleep(durationMs: number): number {
    if (durationMs <= 0) return 0;
    if (this.owedSleepMs !== undefined && !this.hasSlept) {
      this.owedSleepMs += durationMs;
      this.hasSlept = true;
      return 0;
    }
    const startMs = elapsedMs();
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, Math.min(SLEEP_STEP_MS, durationMs));
    return Math.max(durationMs - (elapsedMs() - startMs), 0);
  }

  private send(write: () => string): string {
    const start = (): GuestCall => ({ request: write(), spentMs: 0 });
    const { outcome } = fold(start, (call) => {
      if (call.outcome === undefined) this.advance(call);
      return call.outcome === undefined;
    });
    if (typeof outcome !== "string") throw outcome;
    return outcome;
  }

  private advance(waiting: GuestCall): void {
    // The other statements of a command go on after a script has thrown, but not after one was stopped.
    if (this.failure) throw this.failure;
    if (!this.sandbox) throw new DatabaseError("Interrupted", "The script's command has ended");
    this.checkInterrupt();
    const { timeLimitMs } = this.settings;
    const { outcome, spentMs } = this.sandbox.advance(waiting);
    if (outcome !== undefined) this.hasSlept = false;
    else if (spentMs > timeLimitMs) {
      const reason = `A script ran for longer than ${timeLimitMs} ms (internalQueryJavaScriptFnTimeoutMillis)`;
      this.failure = new DatabaseError("Interrupted", reason);
    }
  }
}

function encodingOf(name: Value): BufferEncoding {
  return name === "hex" ? "hex" : "base64";
}

/** Serves all that a script can ask of the host, besides `sleep`. Each function only computes on its arguments. */
function callHostFunction([name, first, second, third]: readonly Value[]): string | number {
  if (name === "newObjectId") return new ObjectId().toHexString();
  if (name === "newUuid") return randomUUID();
  if (name === "compare") return Math.sign(compareValues(first, second));
  if (name === "size" && isDoc(first)) return encodedSize(first);
  if (typeof first !== "string") throw new TypeError("The argument must be a string");
  if (name === "md5") return createHash("md5").update(first).digest("hex");
  return Buffer.from(first, encodingOf(second)).toString(encodingOf(third));
}
