// Gives a command that has JavaScript in it a session to run that in. A command without any pays next to nothing.

import { fail } from "../base/errors.ts";
import type { MaybePromise } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { type Doc, isDoc, JavaScript, type Value } from "../base/values.ts";
import { aggregateSource } from "../cluster/router/aggregation.ts";
import { MIN_HEAP_MB } from "../query/javascript/sandbox.ts";
import { ScriptSession, ScriptsNotLoaded } from "../query/javascript/session.ts";
import { stageDependencies } from "../query/pipeline/analysis.ts";
import { drain } from "../query/pipeline/source.ts";
import { allStages, type Pipeline } from "../query/pipeline/stage.ts";
import { evaluated, runSliced } from "../query/slicing.ts";
import { type ArgumentTypes, count, flag, type Parsed, required } from "./arguments.ts";
import type { Call, Command, ServerParameter } from "./command.ts";

/** These commands compile all their scripts before they change anything, so they can start again with a session. */
const COMPILING_FIRST = new Set("find count distinct aggregate explain create collMod listCollections".split(" "));
/** These commands may write first, or report an error as a result, so their text is searched for scripts. */
const WRITING_FIRST = new Set(["update", "delete", "findAndModify", "bulkWrite"]);
const SCRIPT_OPERATORS = ["$where", "$function"];

const MAX_HEAP_MB = 2048;

/** With a template, the command serves only the requests of that shape. */
export function withScripts(name: string, command: Command, template?: Doc): Command {
  const { run } = command;
  if (WRITING_FIRST.has(name) && (!template || hasField(template, SCRIPT_OPERATORS))) {
    return {
      ...command,
      run: (call, args) =>
        hasField(call.request.body, SCRIPT_OPERATORS) ? runScripted(call, () => run(call, args)) : run(call, args),
    };
  }
  if (!COMPILING_FIRST.has(name)) return command;
  function runAgain(error: unknown, call: Call, args: Parsed<ArgumentTypes>): Promise<Reply> {
    if (!(error instanceof ScriptsNotLoaded)) throw error;
    const stages = allStages(name === "aggregate" ? (args.pipeline as Pipeline) : []);
    // A view that `$unionWith` reads is compiled late, when `$merge` may have written.
    const mayHaveWritten = ["merge", "unionWith"].every((each) => stages.some(({ kind }) => kind === each));
    if (mayHaveWritten && !stageDependencies(stages).runsJavaScript) throw error;
    return runScripted(call, () => run(call, args), { onlyReads: !command.writesIf?.(args) });
  }
  return {
    ...command,
    run(call, args) {
      try {
        const reply = run(call, args);
        return reply instanceof Promise ? reply.catch((error) => runAgain(error, call, args)) : reply;
      } catch (error) {
        return runAgain(error, call, args);
      }
    },
  };
}

function hasField(value: Value, names: readonly string[]): boolean {
  if (Array.isArray(value)) return value.some((item) => hasField(item, names));
  if (!isDoc(value)) return false;
  for (const [name, field] of value) {
    if ((name[0] === "$" && names.includes(name)) || (typeof field === "object" && hasField(field, names))) return true;
  }
  return false;
}

/** Runs the work with a session. `scope` are more global variables, for a command that also sees `system.js`. */
export async function runScripted(
  call: Call,
  work: () => MaybePromise<Reply>,
  { scope, onlyReads }: { scope?: Doc; onlyReads?: boolean } = {},
): Promise<Reply> {
  const { service, cluster, operation, request } = call;
  const settings = { ...service.scriptSettings };
  const seesStored = settings.enabled && (scope !== undefined || hasField(request.body, ["$where"]));
  const globals: Doc = seesStored ? new Map([...(await storedValues(call)), ...(scope ?? [])]) : new Map();
  const session = new ScriptSession(settings, () => operation.checkInterrupt());
  await session.load();
  if (onlyReads) session.owedSleepMs = 0;
  call.scripts = session.token;
  let cursorId: bigint | undefined;
  try {
    await runSliced(
      evaluated(() => session.define(globals)),
      () => operation.checkInterrupt(),
    );
    const reply = await work();
    const { owedSleepMs } = session;
    cursorId = reply.cursor?.id;
    session.owedSleepMs = undefined;
    if (owedSleepMs) await call.operation.sleep(owedSleepMs);
    return reply;
  } catch (error) {
    if (cursorId) cluster.cursors.kill(cursorId);
    throw error;
  } finally {
    // An open cursor still needs the session, which then ends with it, as garbage.
    if (!cursorId) session.close();
  }
}

/** Returns the `value` of each document in the database's `system.js`, by its `_id`. */
async function storedValues({ cluster, operation, db }: Call): Promise<Doc> {
  const documents = await drain(aggregateSource(cluster, operation, `${db}.system.js`, { pipeline: [] }));
  const values: Doc = new Map();
  for (const document of documents) {
    const [name, value] = [document.get("_id"), document.get("value")];
    if (typeof name !== "string") fail(10209, "The _id of a document in system.js must be a string");
    if (value === undefined) fail(10210, `The document '${name}' in system.js has no 'value'`);
    if (!(value instanceof JavaScript && value.scope)) values.set(name, value);
  }
  return values;
}

function limit(setting: "heapLimitMB" | "timeLimitMs", name: string, least: number, most: number): ServerParameter {
  return {
    get: ({ scriptSettings }) => scriptSettings[setting],
    set({ scriptSettings }, value) {
      const given = required(count).parse(value, "setParameter", name);
      if (given < least || given > most) fail("BadValue", `${name} must be from ${least} to ${most}`);
      scriptSettings[setting] = given;
    },
  };
}

export const SCRIPT_PARAMETERS: Record<string, ServerParameter> = {
  javascriptEnabled: {
    get: ({ scriptSettings }) => scriptSettings.enabled,
    set({ scriptSettings }, value) {
      const enabled = required(flag).parse(value, "setParameter", "javascriptEnabled");
      if (enabled && !scriptSettings.enabled) fail("IllegalOperation", "JavaScript stays off until the next start");
      scriptSettings.enabled = enabled;
    },
  },
  jsHeapLimitMB: limit("heapLimitMB", "jsHeapLimitMB", MIN_HEAP_MB, MAX_HEAP_MB),
  internalQueryJavaScriptFnTimeoutMillis: limit(
    "timeLimitMs",
    "internalQueryJavaScriptFnTimeoutMillis",
    1,
    2 ** 31 - 1,
  ),
};
