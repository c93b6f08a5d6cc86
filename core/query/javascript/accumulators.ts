// `$accumulator`, and the accumulator that runs the reduce function of `mapReduce`. Both gather their input, so that
// one call into the sandbox handles much of it.

import { fail } from "../../base/errors.ts";
import { decoded } from "../../base/raw.ts";
import { isDoc, type Value } from "../../base/values.ts";
import {
  type Accumulator,
  type AccumulatorOperator,
  compileArguments,
  fieldsOfId,
  type MemoryMeter,
  namedInput,
} from "../accumulator/accumulator.ts";
import { expectArray } from "../expression/operands.ts";
import { constant, namedShape } from "../expression/operator.ts";
import { mapInput } from "../expression/row-inputs.ts";
import { once } from "../slicing.ts";
import { heapSize } from "../spill/budget.ts";
import { asResult, checkLanguage, scriptSource } from "./operators.ts";
import { requireScriptSession, type ScriptSession } from "./session.ts";

const MAX_PENDING_CALLS = 256;
const MAX_PENDING_BYTES = 4 * 1024 * 1024;

/** Values that wait for a script, and count against the group's memory meanwhile. */
class Pending {
  all: Value[] = [];
  private bytes = 0;
  private mostBytes = MAX_PENDING_BYTES;

  constructor(private readonly meter: MemoryMeter) {}

  get isFull(): boolean {
    return this.bytes > this.mostBytes;
  }

  add(value: Value): void {
    const bytes = heapSize(value);
    this.all.push(value);
    this.bytes += bytes;
    this.meter.bytes += bytes;
    // A first value that is large by itself must not cause a call for each one after it.
    if (this.all.length === 1) this.mostBytes = bytes + MAX_PENDING_BYTES;
  }

  clear(): void {
    this.meter.bytes -= this.bytes;
    this.all = [];
    this.bytes = 0;
  }
}

interface Functions {
  readonly init: string;
  readonly accumulate: string;
  readonly merge: string;
  readonly finalize: string | undefined;
}

class ScriptedAccumulator implements Accumulator {
  private readonly calls: Pending;
  private current: Value | undefined;

  constructor(
    private readonly session: ScriptSession,
    private readonly functions: Functions,
    private readonly initArguments: Value[],
    private readonly meter: MemoryMeter,
  ) {
    this.calls = new Pending(meter);
  }

  add(value: Value | undefined): void {
    if (this.calls.isFull || this.calls.all.length >= MAX_PENDING_CALLS) this.state();
    this.calls.add(expectArray(value, 4544712, "The accumulateArgs of $accumulator"));
  }

  state(): Value {
    const { session, functions, calls } = this;
    return once(() => {
      const start = this.current === undefined ? session.run("call", functions.init, this.initArguments) : this.current;
      const state = calls.all.length > 0 ? session.run("fold", functions.accumulate, [start, calls.all]) : start;
      calls.clear();
      return this.keep(state);
    });
  }

  merge(state: Value): void {
    const isFirst = once(() => this.current === undefined && this.calls.all.length === 0);
    this.keep(isFirst ? state : this.session.run("call", this.functions.merge, [this.state(), state]));
  }

  result(): Value {
    const { finalize } = this.functions;
    return asResult(finalize === undefined ? this.state() : this.session.run("call", finalize, [this.state()]));
  }

  private keep(state: Value): Value {
    this.meter.bytes += heapSize(state) - heapSize(this.current);
    this.current = state;
    return state;
  }
}

export const scriptedAccumulator: AccumulatorOperator = {
  parse: namedShape({
    required: ["init", "accumulate", "accumulateArgs", "merge"],
    optional: ["initArgs", "finalize", "lang"],
    options: ["lang"],
    code: 4544709,
  }),
  compile(call, context) {
    checkLanguage(call.options?.get("lang") ?? "js", call.operator, 4544705);
    const operands = compileArguments(call, context);
    const source = (field: keyof Functions): string =>
      scriptSource(operands[field].constant?.value, `The '${field}' of ${call.operator}`, 4544702);
    const finalize = "finalize" in operands ? source("finalize") : undefined;
    const functions = { init: source("init"), accumulate: source("accumulate"), merge: source("merge"), finalize };
    const { initArgs = constant([]) } = operands;
    const session = requireScriptSession(context, call.operator);
    return {
      input: namedInput(call, "accumulateArgs"),
      create(meter, groupId) {
        const given = initArgs(fieldsOfId(groupId));
        return new ScriptedAccumulator(session, functions, expectArray(given, 4544711, "initArgs"), meter);
      },
    };
  },
  runsJavaScript: true,
};

/** Reduces once, at the end, unless a key has very many values. Its state is the values that wait. */
class Reducer implements Accumulator {
  private readonly values: Pending;

  constructor(
    private readonly session: ScriptSession,
    private readonly source: string,
    private readonly key: Value,
    meter: MemoryMeter,
  ) {
    this.values = new Pending(meter);
  }

  add(value: Value | undefined): void {
    this.merge([value ?? null]);
  }

  state(): Value {
    return [...this.values.all];
  }

  merge(state: Value): void {
    if (this.values.isFull) {
      const reduced = this.reduce();
      this.values.clear();
      this.values.add(reduced);
    }
    for (const value of state as Value[]) this.values.add(value);
  }

  result(): Value {
    return asResult(this.reduce());
  }

  private reduce(): Value {
    // MongoDB passes the latest value first.
    return this.session.run("call", this.source, [this.key, this.values.all.toReversed()]);
  }
}

/** `data` is one `{ k, v }` of the map function's. */
export const scriptedReducer: AccumulatorOperator = {
  parse: namedShape({ required: ["eval", "data"], options: ["eval"], code: 31326 }),
  compile(call, context) {
    const source = scriptSource(call.options?.get("eval"), "The reduce function", 31244);
    const session = requireScriptSession(context, "mapReduce");
    return {
      input: mapInput(namedInput(call, "data"), (pair) =>
        isDoc(pair) ? pair.get("v") : fail(31251, `The data of ${call.operator} must be a document of 'k' and 'v'`),
      ),
      create: (meter, key) => new Reducer(session, source, decoded(key), meter),
    };
  },
  runsJavaScript: true,
};
