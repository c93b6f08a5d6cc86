#!/usr/bin/env node
// node run.mjs URI [--dir FOLDER] [NAME_FILTER...]: runs the acceptance scenarios; see README.md.
import { readdirSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import { openCluster } from "./helpers.mjs";

const SCENARIO_MS = 120_000;
const CLEANUP_MS = 60_000;
const NOT_SCENARIOS = ["run.mjs", "helpers.mjs"];

async function loadScenarios(folder) {
  const scenarios = [];
  for (const file of readdirSync(folder).sort()) {
    if (!file.endsWith(".mjs") || NOT_SCENARIOS.includes(file)) continue;
    const module = await import(pathToFileURL(join(folder, file)));
    for (const [title, body] of Object.entries(module.default)) {
      scenarios.push({ name: `${basename(file, ".mjs")}: ${title}`, body });
    }
  }
  return scenarios;
}

/** Resolves to the error that `work` ended with, or to undefined if it went well in time. */
async function errorOf(work, ms, what) {
  let timer;
  const late = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Error(`${what} took more than ${ms / 1000} s`)), ms);
  });
  try {
    await Promise.race([work(), late]);
  } catch (error) {
    return error ?? new Error(`${what} threw nothing`);
  } finally {
    clearTimeout(timer);
  }
}

async function runScenario(uri, databaseName, body) {
  const { cluster, prepare, restore } = openCluster(uri, databaseName);
  const failure = await errorOf(() => prepare().then(() => body(cluster)), SCENARIO_MS, "the scenario");
  const cleanupFailure = await errorOf(restore, CLEANUP_MS, "the clean-up");
  return failure ?? cleanupFailure;
}

function describe(error) {
  const code = typeof error.code === "number" ? `[${error.code}] ` : "";
  const frames = String(error.stack).split("\n");
  const place = frames.find((line) => /^\s+at .*\.mjs:/.test(line) && !/\/(helpers|run)\.mjs:/.test(line));
  const lines = `${code}${error.message}`.slice(0, 1500).split("\n").slice(0, 30);
  return [...lines, place?.trim()]
    .filter(Boolean)
    .map((line) => `       ${line}`)
    .join("\n");
}

const { values, positionals } = parseArgs({ allowPositionals: true, options: { dir: { type: "string" } } });
const [uri, ...filters] = positionals;
if (!uri) {
  console.error("usage: node run.mjs URI [--dir FOLDER] [NAME_FILTER...]");
  process.exit(1);
}

// Work that a failed scenario left behind may reject later; that must not end the run.
process.on("unhandledRejection", () => {});

const all = await loadScenarios(resolve(values.dir ?? import.meta.dirname));
const chosen = all.filter(({ name }) => !filters.length || filters.some((filter) => name.includes(filter)));
const runId = Date.now().toString(36);
let failed = 0;
for (const [i, { name, body }] of chosen.entries()) {
  const started = performance.now();
  const error = await runScenario(uri, `scenario_${runId}_${i}`, body);
  console.log(`${error ? "FAIL" : "ok  "} ${name} (${((performance.now() - started) / 1000).toFixed(1)} s)`);
  if (error) {
    failed++;
    console.error(describe(error));
  }
}
// Exits explicitly, because a scenario that ran out of time may still hold timers or sockets.
const summary = `${chosen.length - failed} passed, ${failed} failed\n`;
process.stdout.write(summary, () => process.exit(failed || !chosen.length ? 1 : 0));
