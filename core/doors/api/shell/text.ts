import { inspect } from "node:util";

/** Gives a result a text form, for `String(result)`, and leaves its fields as they are. */
export function withText<T extends object>(result: T, describe: (result: T) => string): T {
  return Object.defineProperty(result, "toString", { value: () => describe(result) });
}

/** A value on one line, as mongosh shows it. */
export function oneLine(value: unknown): string {
  return inspect(value, { breakLength: Number.POSITIVE_INFINITY, compact: true, depth: null });
}
