// One command's QuickJS. It runs in a WebAssembly memory of fixed maximum size, and only strings pass in and out. One
// call at a time runs, in short turns. bindings/addon/build-quickjs.mjs says how the module was prepared for that.
import type {
  JSContextPointer,
  JSValueConstPointerPointer,
  JSValuePointer,
  QuickJSContext,
  QuickJSHandle,
  QuickJSWASMModule,
} from "quickjs-emscripten-core";
import { elapsedMs } from "../../base/clock.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { mustYield, nextTurn } from "../../base/pace.ts";
import { GUEST } from "./guest.ts";

interface AddedExports {
  readonly fuel: WebAssembly.Global;
  asyncify_start_unwind(data: number): void;
  asyncify_stop_unwind(): void;
  asyncify_start_rewind(data: number): void;
  asyncify_stop_rewind(): void;
}

export const MIN_HEAP_MB = 16;
const PAGES_PER_MB = 16;
const TURN_MS = 1;
/** QuickJS runs this many loop iterations between two looks at the clock. */
const FUEL = 10_000;
/** This holds the locals of the deepest stack that the host allows. */
const SAVED_STACK_BYTES = 2 * 1024 * 1024;
const POINTER_BYTES = 4;
const HEADER_BYTES = 2 * POINTER_BYTES;

class Machine {
  readonly memory: WebAssembly.Memory;
  module!: QuickJSWASMModule;
  /** The address of a list of one argument, which outlasts the turns of a call. */
  argumentList = 0;
  private exports!: AddedExports;
  private savedStack = 0;
  private state: "idle" | "running" | "unwinding" | "suspended" = "idle";
  private turnEndMs = 0;
  /** The stack cannot be unwound through a host function that has called back in. */
  private hostDepth = 0;

  private constructor(readonly limitMB: number) {
    this.memory = new WebAssembly.Memory({ initial: MIN_HEAP_MB * PAGES_PER_MB, maximum: limitMB * PAGES_PER_MB });
  }

  static async start(limitMB: number): Promise<Machine> {
    // The event loop turns while the module is compiled, and so between the loading of it and of its library.
    const compiled = await (await import("./binary.ts")).quickJsModule();
    const core: typeof import("quickjs-emscripten-core") = require("quickjs-emscripten-core");
    const variant = require("@jitl/quickjs-singlefile-cjs-release-sync").default;
    const machine = new Machine(limitMB);
    const emscriptenModule = {
      print: (): void => {},
      printErr: (): void => {},
      instantiateWasm: (imports: WebAssembly.Imports, done: (instance: WebAssembly.Instance) => void): void =>
        done(machine.instantiate(compiled, imports)),
    } as object;
    const options = { wasmMemory: machine.memory, emscriptenModule };
    machine.module = await core.newQuickJSWASMModuleFromVariant(core.newVariant(variant, options));
    const { _malloc } = (machine.module as unknown as { module: { _malloc(bytes: number): number } }).module;
    machine.savedStack = _malloc(HEADER_BYTES + SAVED_STACK_BYTES);
    machine.argumentList = _malloc(POINTER_BYTES);
    return machine;
  }

  /**
   * Gives a call of one export a turn. It returns undefined if the call needs another, and until then nothing else may
   * enter the module.
   */
  run<T>(call: () => T): T | undefined {
    if (this.state === "suspended") this.exports.asyncify_start_rewind(this.savedStack);
    else this.state = "running";
    this.turnEndMs = elapsedMs() + TURN_MS;
    const result = call();
    if (this.state === "running") {
      this.state = "idle";
      return result;
    }
    this.exports.asyncify_stop_unwind();
    this.state = "suspended";
    return undefined;
  }

  /** Has the module look at the clock in its next loop. A host function can take any time, and uses no fuel. */
  drainFuel(): void {
    this.exports.fuel.value = 0;
  }

  private instantiate(compiled: WebAssembly.Module, imports: WebAssembly.Imports): WebAssembly.Instance {
    for (const group of Object.values(imports)) {
      for (const [name, value] of Object.entries(group)) {
        if (typeof value === "function") group[name] = (...args: unknown[]) => this.inHost(() => value(...args));
      }
    }
    const instance = new WebAssembly.Instance(compiled, { ...imports, host: { refuel: () => this.refuel() } });
    this.exports = instance.exports as unknown as AddedExports;
    return instance;
  }

  private inHost<T>(work: () => T): T {
    this.hostDepth++;
    try {
      return work();
    } finally {
      this.hostDepth--;
    }
  }

  private refuel(): number {
    if (this.state === "suspended") {
      // A rewind ends in the call that began the unwinding.
      this.exports.asyncify_stop_rewind();
      this.state = "running";
    } else if (this.state === "running" && elapsedMs() > this.turnEndMs) {
      if (this.hostDepth > 0) return 0;
      const start = this.savedStack + HEADER_BYTES;
      new Uint32Array(this.memory.buffer, this.savedStack, 2).set([start, start + SAVED_STACK_BYTES]);
      this.exports.asyncify_start_unwind(this.savedStack);
      this.state = "unwinding";
    }
    return FUEL;
  }
}

/** One request to the guest. It has ended once it has an outcome. */
export interface GuestCall {
  readonly request: string;
  /** The total time of the call's turns so far. */
  spentMs: number;
  outcome?: string | DatabaseError;
}

/** The library's own `callFunction` allocates around the call, which would overwrite the stack of a suspended one. */
interface ContextInternals {
  readonly ctx: { readonly value: JSContextPointer };
  readonly memory: { heapValueHandle(pointer: JSValuePointer): QuickJSHandle };
}

/** This limit is small enough that QuickJS usually reports an overflow before the host's own stack ends. */
const STACK_BYTES = 256 * 1024;
const MAX_MESSAGE_LENGTH = 2000;

/** Making a machine takes far longer than making a runtime in it, so one is kept for the next command. */
let spare: Machine | undefined;
/** Opening takes milliseconds, so the sandboxes of a burst of commands open one by one, each in a turn of its own. */
let lastOpening: Promise<unknown> = Promise.resolve();

export class Sandbox {
  private readonly entry: QuickJSHandle;
  private running: { readonly call: GuestCall; readonly argument: QuickJSHandle } | undefined;
  /** After a failure the machine's memory may be in any state. */
  private failed = false;

  private constructor(
    private readonly machine: Machine,
    private readonly context: QuickJSContext,
    start: QuickJSHandle,
    answer: (request: string) => string,
  ) {
    const callHost = context.newFunction("host", (text) => {
      machine.drainFuel();
      return context.newString(answer(context.getString(text)));
    });
    this.entry = context.unwrapResult(context.callFunction(start, context.undefined, callHost));
    start.dispose();
    callHost.dispose();
  }

  /** `answer` serves the guest's calls of host functions. */
  static open(limitMB: number, answer: (request: string) => string): Promise<Sandbox> {
    const opened = lastOpening.then(nextTurn).then(() => Sandbox.create(limitMB, answer));
    const forget = (): void => {};
    lastOpening = opened.then(forget, forget);
    return opened;
  }

  /** It yields between its steps, because the first time each of them compiles a large part of the module. */
  private static async create(limitMB: number, answer: (request: string) => string): Promise<Sandbox> {
    const kept = spare;
    spare = undefined;
    const machine = kept?.limitMB === limitMB ? kept : await Machine.start(limitMB);
    if (mustYield()) await nextTurn();
    const context = machine.module.newContext();
    context.runtime.setMaxStackSize(STACK_BYTES);
    if (mustYield()) await nextTurn();
    const start = context.unwrapResult(context.evalCode(GUEST, "shardlite"));
    if (mustYield()) await nextTurn();
    return new Sandbox(machine, context, start, answer);
  }

  /** Gives a turn to the call that is under way, or else begins this one. It returns the call that had the turn. */
  advance(waiting: GuestCall): GuestCall {
    const call = this.running?.call ?? waiting;
    const startMs = elapsedMs();
    try {
      this.running ??= this.begin(call);
      call.outcome = this.takeTurn(this.running.argument);
    } catch (error) {
      this.failed = true;
      const reason = `The script exhausted the JavaScript engine: ${(error as Error).message}`;
      call.outcome = error instanceof DatabaseError ? error : new DatabaseError("JSInterpreterFailure", reason);
    }
    if (call.outcome !== undefined) this.running = undefined;
    call.spentMs += elapsedMs() - startMs;
    return call;
  }

  /** Keeps the machine for the next command, if it is sound. Without this call, the machine is simply collected. */
  close(): void {
    if (this.failed || this.running || this.machine.memory.buffer.byteLength > MIN_HEAP_MB * 2 ** 20) return;
    try {
      this.entry.dispose();
      this.context.dispose();
      spare = this.machine;
    } catch {
      // QuickJS asserts that a runtime leaves nothing behind. A machine where one did is dropped.
    }
  }

  private begin(call: GuestCall): NonNullable<Sandbox["running"]> {
    this.checkRoom(call.request);
    const argument = this.context.newString(call.request);
    new DataView(this.machine.memory.buffer).setUint32(this.machine.argumentList, argument.value, true);
    return { call, argument };
  }

  /** Returns the response, or undefined if the call has not ended. */
  private takeTurn(argument: QuickJSHandle): string | undefined {
    const { context, machine, entry } = this;
    const { ctx, memory } = context as unknown as ContextInternals;
    const ffi = machine.module.getFFI();
    const list = machine.argumentList as JSValueConstPointerPointer;
    const self = context.undefined.value;
    const result = machine.run(() => ffi.QTS_Call(ctx.value, entry.value, self, 1, list));
    if (result === undefined) return undefined;
    argument.dispose();
    const error = ffi.QTS_ResolveException(ctx.value, result);
    if (error) fail("JSInterpreterFailure", this.describe(memory.heapValueHandle(error)));
    return memory.heapValueHandle(result).consume((response) => context.getString(response));
  }

  /** The library does not check its allocation for an argument. */
  private checkRoom(request: string): void {
    if (request.length * 8 > this.machine.limitMB * 2 ** 20) fail("JSInterpreterFailure", this.outOfMemory());
  }

  private outOfMemory(): string {
    return `Out of memory: a script may use ${this.machine.limitMB} MB (jsHeapLimitMB)`;
  }

  private describe(error: QuickJSHandle): string {
    const text = this.context.getString(error).slice(0, MAX_MESSAGE_LENGTH);
    // With no memory left for an error, QuickJS throws null.
    const isFull = this.machine.memory.buffer.byteLength > 0.8 * this.machine.limitMB * 2 ** 20;
    if (text.endsWith("out of memory") || (isFull && (text === "null" || text === ""))) return this.outOfMemory();
    return text || "A script threw an exception";
  }
}
