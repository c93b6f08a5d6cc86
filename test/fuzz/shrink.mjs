// Makes a failing case smaller while it still fails in the same way.

/** Without one of these a command is malformed, or its reply is no longer promised. */
const NEEDED = new Set(["_id", "z", "sort", "$sort", "sortBy", "multi", "ordered", "cursor", "q", "u", "name", "hint"]);
/** Nothing that these hold can be made simpler. */
const ATOMIC = /^(_id|z|\$(number\w+|oid|date|binary|regularExpression|timestamp|m(in|ax)Key))$/;

/** `differenceOf(steps)` resolves to `{ at, expected, actual }` or undefined. It is called `budget` times at most. */
export async function shrink(steps, difference, differenceOf, budget = 600) {
  let best = { steps: steps.slice(0, difference.at + 1), difference };
  let left = budget;
  const attempt = async (smaller) => {
    if (smaller.length === 0 || left-- <= 0) return false;
    const found = await differenceOf(smaller);
    if (!found || kindOf(found) !== kindOf(difference)) return false;
    best = { steps: smaller.slice(0, found.at + 1), difference: found };
    return true;
  };
  for (let size = best.steps.length >> 1; size > 0; size >>= 1) {
    for (let end = best.steps.length - 1; end > 0; end -= size) {
      const start = Math.max(0, end - size);
      await attempt(best.steps.toSpliced(start, end - start));
    }
  }
  for (let improved = true; improved && left > 0; ) {
    improved = false;
    // After a success the same place holds the next thing to try.
    for (let next = 0, options = [...simplerSteps(best.steps)]; next < options.length && left > 0; ) {
      if (await attempt(options[next])) [improved, options] = [true, [...simplerSteps(best.steps)]];
      else next++;
    }
  }
  return best;
}

function kindOf({ expected, actual }) {
  return [expected, actual]
    .map((outcome) => outcome.error ?? outcome.writeErrors?.[0].code ?? "broken" in outcome)
    .join();
}

function* simplerSteps(steps) {
  for (const [i, step] of steps.entries()) {
    yield steps.toSpliced(i, 1);
    const [command] = Object.keys(step.run);
    for (const run of simpler(step.run)) {
      if (command in run) yield steps.with(i, { ...step, run });
    }
  }
}

/** Copies of the value with one part removed, or one operator replaced by an operand. */
function* simpler(node) {
  if (Array.isArray(node)) {
    for (const [i, item] of node.entries()) {
      if (!item?.$sort) yield node.toSpliced(i, 1);
    }
    for (const [i, item] of node.entries()) {
      for (const smaller of simpler(item)) yield node.with(i, smaller);
    }
  } else if (node !== null && typeof node === "object") {
    yield* simplerObject(node);
  }
}

function* simplerObject(node) {
  const entries = Object.entries(node);
  for (const [i, [name, value]] of entries.entries()) {
    if (ATOMIC.test(name)) continue;
    if (!NEEDED.has(name)) yield Object.fromEntries(entries.toSpliced(i, 1));
    if (entries.length === 1 && name.startsWith("$") && Array.isArray(value)) yield* value;
    for (const smaller of simpler(value)) yield { ...node, [name]: smaller };
  }
}
