// Finds the first step of a case at which two servers part ways.
import Decimal from "decimal.js";
import { agrees, runCase } from "../conformance/replay.mjs";

const DUPLICATE_KEY = 11000;
const INDEX_REFUSALS = new Set([DUPLICATE_KEY, 171, 16746, 16766, 7246301]);
const TRANSCENDENTAL = /"\$(pow|exp|ln|log|log10|sin|atan|atan2|tanh|asinh)"/;

/** The reference stopped answering. Some inputs make mongod abort. */
export class ReferenceDown extends Error {}

/**
 * Resolves to `{ compared, planDependent, difference?: { at, expected, actual, answers } }`. `answers` are all of the
 * reference's. `planDependent` are the steps to which it has two answers, of which the target gave the plain one.
 */
export async function compareCase(testCase, { reference, target, sharded }) {
  const { steps } = testCase;
  const [expected, actual] = await Promise.all([runCase(reference, testCase), runCase(target, testCase, { sharded })]);
  if ("broken" in expected[0]) throw new ReferenceDown(expected[0].broken);
  const planDependent = [];
  for (let from = 0; ; ) {
    const result = { ...firstDifference(steps, expected, actual, from), planDependent };
    const { at } = result.difference ?? {};
    if (at === undefined || !isSame(steps[at], await plainAnswer(reference, steps, at), actual[at])) return result;
    planDependent.push(steps[at]);
    if (!isRead(steps[at])) return { compared: at + 1, planDependent };
    from = at + 1;
  }
}

export function firstDifference(steps, expected, actual, from = 0) {
  for (let at = from; at < steps.length; at++) {
    if (stoppedPartway(steps[at], expected[at], actual[at])) return { compared: at + 1 };
    if (
      !isSame(steps[at], expected[at], actual[at]) &&
      !isSameButForLastDigits(steps.slice(0, at + 1), expected[at], actual[at])
    ) {
      return { compared: at + 1, difference: { at, expected: expected[at], actual: actual[at], answers: expected } };
    }
  }
  return { compared: steps.length };
}

/**
 * MongoDB's transcendental functions on decimals are not correctly rounded. An update may have stored such a result.
 */
function isSameButForLastDigits(steps, ...outcomes) {
  const sources = steps.filter((step) => step === steps.at(-1) || !isRead(step));
  if (!TRANSCENDENTAL.test(JSON.stringify(sources))) return false;
  const round = (name, text) =>
    name === "$numberDecimal" && /\d{20}/.test(text) ? new Decimal(text).toExponential(27) : text;
  return isSame(steps.at(-1), ...outcomes.map((outcome) => JSON.parse(JSON.stringify(outcome), round)));
}

function isRead({ run }) {
  return Boolean(run.find ?? run.count ?? run.distinct ?? run.aggregate);
}

/** MongoDB's answer from a collection scan, without its optimizer. */
async function plainAnswer(reference, steps, at) {
  const writes = steps.slice(0, at).filter((step) => !isRead(step));
  const outcomes = await runCase(reference, { steps: [...writes, { ...steps[at], run: unplanned(steps[at].run) }] });
  if ("broken" in outcomes[0]) throw new ReferenceDown(outcomes[0].broken);
  return outcomes.at(-1);
}

function unplanned(run) {
  const hint = { $natural: 1 };
  if (run.aggregate)
    return { ...run, pipeline: run.pipeline.flatMap((stage) => [{ $_internalInhibitOptimization: {} }, stage]), hint };
  const list = ["updates", "deletes"].find((name) => run[name]);
  if (list) return { ...run, [list]: run[list].map((statement) => ({ ...statement, hint })) };
  return run.findAndModify || isRead({ run }) ? { ...run, hint } : run;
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
  if (isUnreachedFault(step, expected, actual) || isUnreachedFault(step, actual, expected)) return true;
  const normal = step.anyNumberType ? byNumericValue : (outcome) => outcome;
  const [want, got] = [expected, actual].map((outcome) => inOneOrder(step, normal(withOneRefusal(outcome))));
  return agrees({ ...step, expect: want }, got);
}

/** Doubles agree to nine digits, so a document could otherwise be paired with the near twin of its partner. */
function inOneOrder({ order }, outcome) {
  if (order !== "any" || !outcome.docs) return outcome;
  return {
    docs: outcome.docs
      .map((each) => JSON.stringify(each))
      .sort()
      .map((text) => JSON.parse(text)),
  };
}

/** With no document to try it on, a faulty expression fails only if an optimizer evaluates that part ahead of time. */
function isUnreachedFault({ run }, failed, empty) {
  return run.pipeline?.at(-1)?.$project?.x !== undefined && "error" in failed && empty.docs?.length === 0;
}

/** A document that two indexes refuse gets the error of either. */
function withOneRefusal(outcome) {
  if (INDEX_REFUSALS.has(outcome.error)) return { error: DUPLICATE_KEY };
  const unify = (error) => (INDEX_REFUSALS.has(error.code) ? { ...error, code: DUPLICATE_KEY } : error);
  return outcome.writeErrors ? { ...outcome, writeErrors: outcome.writeErrors.map(unify) } : outcome;
}

/** The field `sum` keeps its type, which does not depend on the order of its terms. */
function byNumericValue(node) {
  if (Array.isArray(node)) return node.map(byNumericValue);
  if (node === null || typeof node !== "object") return node;
  const text = node.$numberLong ?? node.$numberDouble ?? node.$numberDecimal;
  if (text !== undefined) return Number.isFinite(Number(text)) ? Number(text) + 0 : { $numberDouble: text };
  return Object.fromEntries(
    Object.entries(node).map(([name, value]) => [name, name === "sum" ? value : byNumericValue(value)]),
  );
}
