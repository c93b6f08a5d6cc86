/**
 * Makes a value on first use. Heavy libraries load this way, with a literal name so that bundlers find them:
 * `const library = lazy((): typeof import("re2js") => require("re2js"))`.
 */
export function lazy<T>(make: () => T): () => T {
  let made: { value: T } | undefined;
  return () => {
    made ??= { value: make() };
    return made.value;
  };
}
