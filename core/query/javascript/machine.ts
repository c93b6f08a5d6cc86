// An instance of QuickJS's WebAssembly, in which one call at a time runs in short turns. bindings/addon/build-quickjs.mjs
// says how the module was prepared for that.
import type { QuickJSWASMModule } from "quickjs-emscripten-core";
import { elapsedMs } from "../../base/clock.ts";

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

export class Machine {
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
