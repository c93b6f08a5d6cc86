// Values that are made on first use, and then kept.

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

/** Returns `make` with a cache of its results, which is emptied when it is full. */
export function memoize<K, V>(make: (key: K) => V, maxEntries = Number.POSITIVE_INFINITY): (key: K) => V {
  const cache = new Map<K, V>();
  return (key) => {
    let value = cache.get(key);
    if (value === undefined) {
      value = make(key);
      if (cache.size >= maxEntries) cache.clear();
      cache.set(key, value);
    }
    return value;
  };
}
