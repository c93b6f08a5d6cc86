// Keeps generated functions by their source. That holds no constant of a request, so it is the same for all of a shape,
// and a later request finds the function already optimized.

import { decodeValue, valueSize } from "../../../base/decode.ts";
import { decoded, lazyValue } from "../../../base/raw.ts";
import { RawValue } from "../../../base/values.ts";
import { abandon, checkAttempt } from "../../slicing.ts";
import type { Source } from "./coder.ts";

/** The names that every source may use. */
const RUNTIME = { abandon, checkAttempt, decoded, decodeValue, lazyValue, RawValue, valueSize };
const MAX_CACHED_CHARACTERS = 1024 * 1024;

type Factory = (runtime: typeof RUNTIME, data: readonly unknown[]) => unknown;

/** The one that was used longest ago comes first. */
const factories = new Map<Source, Factory>();
let cachedCharacters = 0;
let isForbidden = false;

/** Returns false once the runtime has refused to generate code. */
export function mayGenerate(): boolean {
  return !isForbidden;
}

/** Returns the value of a source in which `d0`, `d1` and so on are the data, or undefined if that is forbidden. */
export function instantiate(expression: Source, data: readonly unknown[]): unknown {
  const source = `${data.map((_, i) => `const d${i} = data[${i}];`).join("")}\nreturn ${expression};`;
  const factory = factories.get(source) ?? compileFactory(source);
  if (!factory) return undefined;
  if (!factories.delete(source)) cachedCharacters += source.length;
  factories.set(source, factory);
  for (const oldest of factories.keys()) {
    if (cachedCharacters <= MAX_CACHED_CHARACTERS) break;
    factories.delete(oldest);
    cachedCharacters -= oldest.length;
  }
  return factory(RUNTIME, data);
}

function compileFactory(source: Source): Factory | undefined {
  try {
    const preamble = `"use strict"; const { ${Object.keys(RUNTIME).join(", ")} } = runtime;`;
    return new Function("runtime", "data", `${preamble}\n${source}`) as Factory;
  } catch (error) {
    if ((error as Error).name !== "EvalError") throw error;
    isForbidden = true;
    return undefined;
  }
}
