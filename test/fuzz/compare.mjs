// Finds the first step of a case at which two servers part ways.
import { agrees, runCase } from "../conformance/replay.mjs";

const DUPLICATE_KEY = 11000;

/** The reference stopped answering. Some inputs make mongod abort. */
export class ReferenceDown extends Error {}

/** Resolves to `{ compared, difference?: { at, expected, actual, answers } }`. `answers` are all of the reference's. */
export async function compareCase(testCase, { reference, target, sharded }) {
  const [expected, actual] = await Promise.all([runCase(reference, testCase), runCase(target, testCase, { sharded })]);
  if ("broken" in expected[0]) throw new ReferenceDown(expected[0].broken);
  return firstDifference(testCase.steps, expected, actual);
}

export function firstDifference(steps, expected, actual) {
  for (const [at, step] of steps.entries()) {
    if (stoppedPartway(step, expected[at], actual[at])) return { compared: at + 1 };
    if (!isSame(step, expected[at], actual[at])) {
      return { compared: at + 1, difference: { at, expected: expected[at], actual: actual[at], answers: expected } };
    }
  }
  return { compared: steps.length };
}

/** What a failed multi-update leaves behind depends on the order it went in, as does whether it meets a duplicate. */
function stoppedPartway({ run }, ...outcomes) {
  if (!run.updates?.[0]?.multi) return false;
  const codes = outcomes.map(({ writeErrors }) => writeErrors?.[0].code);
  return codes.every(Boolean) || codes.includes(DUPLICATE_KEY);
}

function isSame(step, expected, actual) {
  // Of several documents that an index cannot hold, either may be met first.
  if (step.run.createIndexes && [expected, actual].every(({ error }) => error === 171 || error > 999)) return true;
  const normal = step.anyNumberType ? byNumericValue : (outcome) => outcome;
  return agrees({ ...step, expect: normal(expected) }, normal(actual));
}

function byNumericValue(outcome) {
  return JSON.parse(JSON.stringify(outcome), (_, node) => {
    const text = node?.$numberLong ?? node?.$numberDouble ?? node?.$numberDecimal;
    if (text === undefined) return node;
    return Number.isFinite(Number(text)) ? Number(text) + 0 : { $numberDouble: text };
  });
}
