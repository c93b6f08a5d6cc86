// One command's QuickJS. It runs in a WebAssembly memory of fixed maximum size, and only strings pass in and out.
import type { QuickJSContext, QuickJSHandle, QuickJSWASMModule } from "quickjs-emscripten-core";
import { DatabaseError, fail } from "../../base/errors.ts";
import { GUEST } from "./guest.ts";

export interface SandboxHost {
  /** Polled while a script runs. A script cannot catch being stopped. */
  mustStop(): boolean;
  answer(request: string): string;
}

interface Engine {
  readonly module: QuickJSWASMModule;
  readonly memory: WebAssembly.Memory;
  readonly limitMB: number;
}

export const MIN_HEAP_MB = 16;
const PAGES_PER_MB = 16;
/** Small enough that QuickJS usually reports an overflow before the host's own stack ends. */
const STACK_BYTES = 256 * 1024;
const MAX_MESSAGE_LENGTH = 2000;

/** Making an engine takes far longer than making a runtime in it, so one is kept for the next command. */
let spare: Engine | undefined;

async function makeEngine(limitMB: number): Promise<Engine> {
  const core: typeof import("quickjs-emscripten-core") = require("quickjs-emscripten-core");
  const variant = require("@jitl/quickjs-singlefile-cjs-release-sync").default;
  const memory = new WebAssembly.Memory({ initial: MIN_HEAP_MB * PAGES_PER_MB, maximum: limitMB * PAGES_PER_MB });
  const silent = { print: (): void => {}, printErr: (): void => {} } as object;
  const options = { wasmMemory: memory, emscriptenModule: silent };
  return { module: await core.newQuickJSWASMModuleFromVariant(core.newVariant(variant, options)), memory, limitMB };
}

export class Sandbox {
  private readonly context: QuickJSContext;
  private readonly entry: QuickJSHandle;
  /** After a failure the engine's memory may be in any state. */
  private failed = false;

  private constructor(
    private readonly engine: Engine,
    host: SandboxHost,
  ) {
    const context = engine.module.newContext();
    this.context = context;
    context.runtime.setMaxStackSize(STACK_BYTES);
    const callHost = context.newFunction("host", (text) => context.newString(host.answer(context.getString(text))));
    const start = context.unwrapResult(context.evalCode(GUEST, "shardlite"));
    this.entry = context.unwrapResult(context.callFunction(start, context.undefined, callHost));
    start.dispose();
    callHost.dispose();
    context.runtime.setInterruptHandler(() => host.mustStop());
  }

  static async open(limitMB: number, host: SandboxHost): Promise<Sandbox> {
    const kept = spare;
    spare = undefined;
    return new Sandbox(kept?.limitMB === limitMB ? kept : await makeEngine(limitMB), host);
  }

  call(request: string): string {
    const { context } = this;
    try {
      this.checkRoom(request);
      const argument = context.newString(request);
      const result = context.callFunction(this.entry, context.undefined, argument);
      argument.dispose();
      if (result.error) fail("JSInterpreterFailure", this.describe(result.error));
      const response = context.getString(result.value);
      result.value.dispose();
      return response;
    } catch (error) {
      this.failed = true;
      if (error instanceof DatabaseError) throw error;
      return fail("JSInterpreterFailure", `The script exhausted the JavaScript engine: ${(error as Error).message}`);
    }
  }

  /** It need not be called: an engine that is not kept is garbage like any other. */
  close(): void {
    if (this.failed || this.engine.memory.buffer.byteLength > MIN_HEAP_MB * 2 ** 20) return;
    try {
      this.entry.dispose();
      this.context.dispose();
      spare = this.engine;
    } catch {
      // QuickJS asserts that a runtime leaves nothing behind. An engine where one did is dropped.
    }
  }

  /** The library does not check its allocation for an argument. */
  private checkRoom(request: string): void {
    if (request.length * 8 > this.engine.limitMB * 2 ** 20) fail("JSInterpreterFailure", this.outOfMemory());
  }

  private outOfMemory(): string {
    return `Out of memory: a script may use ${this.engine.limitMB} MB (jsHeapLimitMB)`;
  }

  private describe(error: QuickJSHandle): string {
    const text = this.context.getString(error).slice(0, MAX_MESSAGE_LENGTH);
    // With no memory left for an error, QuickJS throws null.
    const isFull = this.engine.memory.buffer.byteLength > 0.8 * this.engine.limitMB * 2 ** 20;
    if (text.endsWith("out of memory") || (isFull && (text === "null" || text === ""))) return this.outOfMemory();
    return text || "A script threw an exception";
  }
}
