// The scripts of one command, on the router and on every shard: their sandbox, and their limits.
//
// Filters and expressions are synchronous, so a running script holds the event loop, and no `killOp` could arrive.
// A call that outlasts `patienceMs` is therefore abandoned, and the command starts again later with more patience.
import { elapsedMs } from "../../base/clock.ts";
import { DatabaseError } from "../../base/errors.ts";
import { type Doc, doc, isNumeric, toNumber, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { callHostFunction } from "./host-functions.ts";
import { Sandbox, type SandboxHost } from "./sandbox.ts";
import { readResponse, writeRequest } from "./transfer.ts";

export interface ScriptSettings {
  enabled: boolean;
  heapLimitMB: number;
  /** For one call of one script. */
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

const SLEEP_STEP_MS = 10;
const sessions = new WeakMap<object, ScriptSession>();

/** Thrown by a script that is compiled without a session. A command that may have one then starts again with it. */
export class ScriptsNotLoaded extends DatabaseError {
  constructor(readonly operator: string) {
    super(operator === "$where" ? "BadValue" : "QueryFeatureNotAllowed", `${operator} is not allowed in this context`);
  }
}

export function sessionOf({ variables }: QueryContext, operator: string): ScriptSession {
  const token = variables?.get(SESSION_VARIABLE);
  const session = token instanceof Map ? sessions.get(token) : undefined;
  if (!session) throw new ScriptsNotLoaded(operator);
  if (session.settings.enabled) return session;
  const reason = `Cannot run ${operator}: server-side JavaScript is turned off`;
  throw new DatabaseError(operator === "$where" ? "BadValue" : 31264, reason);
}

export class ScriptSession implements SandboxHost {
  /** The value of SESSION_VARIABLE. It holds what another thread needs to make a session like this one. */
  readonly token: Doc;
  /** Unset once the command can no longer start again. */
  patienceMs: number | undefined;
  outOfPatience = false;
  /** Whether the command may write as soon as a script has given an outcome. */
  writesOutcomes = false;
  /** While it is set, a call's first `sleep` only adds to it, and the command waits before it replies. */
  owedSleepMs: number | undefined;
  private sandbox: Sandbox | undefined;
  private readonly scriptIds = new Map<string, number>();
  private callStartedMs = 0;
  private hasSlept = false;
  private failure: unknown;

  constructor(
    readonly settings: Readonly<ScriptSettings>,
    private readonly checkInterrupt: () => void,
  ) {
    this.token = doc({ ...settings });
    sessions.set(this.token, this);
  }

  /** For variables that have come from another thread: gives them a session on this one. */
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
    if (this.settings.enabled) this.sandbox = await Sandbox.open(this.settings.heapLimitMB, this);
  }

  close(): void {
    this.sandbox?.close();
    this.sandbox = undefined;
  }

  /** Sets global variables. */
  define(values: Doc): void {
    this.token.set("globals", values);
    if (values.size > 0) this.send("define", 0, [values]);
  }

  compile(source: string): number {
    const id = this.scriptIds.get(source) ?? (Number(this.send("compile", 0, [source])) || 0);
    this.scriptIds.set(source, id);
    return id;
  }

  run(action: Action, source: string, values: readonly Value[]): Value {
    return readResponse(this.send(action, this.compile(source), values), values);
  }

  /** Notes that a script has selected a document, or finished a result. */
  noteOutcome(): void {
    if (this.writesOutcomes) this.patienceMs = undefined;
  }

  mustStop(): boolean {
    const { timeLimitMs } = this.settings;
    const spentMs = elapsedMs() - this.callStartedMs;
    try {
      this.checkInterrupt();
    } catch (error) {
      this.failure ??= error;
    }
    if (this.failure === undefined && spentMs > Math.min(timeLimitMs, this.patienceMs ?? timeLimitMs)) {
      this.outOfPatience = spentMs <= timeLimitMs;
      const reason = `A script ran for longer than ${timeLimitMs} ms (internalQueryJavaScriptFnTimeoutMillis)`;
      this.failure = new DatabaseError("Interrupted", reason);
    }
    return this.failure !== undefined;
  }

  answer(request: string): string {
    const values = readResponse(request, []) as Value[];
    if (values[0] !== "sleep") return JSON.stringify(callHostFunction(values));
    if (!isNumeric(values[1])) throw new TypeError("sleep takes a number of milliseconds");
    this.sleep(toNumber(values[1]) || 0);
    return "null";
  }

  private sleep(durationMs: number): void {
    if (this.owedSleepMs !== undefined && !this.hasSlept) {
      this.owedSleepMs += Math.max(durationMs, 0);
      this.hasSlept = true;
      return;
    }
    const cell = new Int32Array(new SharedArrayBuffer(4));
    for (const endMs = elapsedMs() + durationMs; elapsedMs() < endMs && !this.mustStop(); ) {
      Atomics.wait(cell, 0, 0, Math.min(SLEEP_STEP_MS, endMs - elapsedMs()));
    }
  }

  private send(action: string, scriptId: number, values: readonly Value[]): string {
    // The other statements of a command go on after a script has thrown, but not after one was stopped.
    if (this.failure !== undefined) throw this.failure;
    if (!this.sandbox) throw new DatabaseError("Interrupted", "The script's command has ended");
    this.checkInterrupt();
    const request = writeRequest(action, scriptId, values);
    this.callStartedMs = elapsedMs();
    this.hasSlept = false;
    let response: string;
    try {
      response = this.sandbox.call(request);
    } catch (error) {
      throw this.failure ?? error;
    }
    if (this.failure !== undefined) throw this.failure;
    return response;
  }
}
