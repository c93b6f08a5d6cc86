// The commands and the server parameters of the log.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { COMPONENTS, ROUTER_SOURCE } from "../../base/log.ts";
import { type Doc, isDoc, isNumeric, toNumber, type Value } from "../../base/values.ts";
import { logSourceOf } from "../../cluster/router/monitoring/monitor.ts";
import { adminCommand } from "../admin.ts";
import { flag, required, text } from "../arguments.ts";
import { type Commands, reply, type ServerParameter, type ServiceContext } from "../command.ts";

const MAX_LEVEL = 5;
const INHERITED = -1;
const COMPONENT_NAMES: readonly string[] = Object.values(COMPONENTS);

function parseLevel(value: Value, name: string): number {
  const level = isNumeric(value) ? Math.trunc(toNumber(value)) : Number.NaN;
  const least = name === "" ? 0 : INHERITED;
  if (level >= least) return Math.min(level, MAX_LEVEL);
  return fail("BadValue", `A log level must be a number from ${least} to ${MAX_LEVEL}, not ${formatValue(value)}`);
}

/** `{ verbosity: 1, query: { verbosity: 2 } }` and `{ query: 2 }` both name levels. */
function parseLevels(value: Value, name: string): [string, number][] {
  if (name !== "" && !COMPONENT_NAMES.includes(name)) fail("BadValue", `Invalid component name ${name}`);
  if (!isDoc(value)) return [[name, parseLevel(value, name)]];
  return [...value].flatMap(([field, each]): [string, number][] =>
    field === "verbosity" ? [[name, parseLevel(each, name)]] : parseLevels(each, name ? `${name}.${field}` : field),
  );
}

function setLevels({ cluster: { monitor } }: ServiceContext, levels: [string, number][]): void {
  for (const [name, level] of levels) {
    if (level === INHERITED) monitor.logs.verbosity.delete(name);
    else monitor.logs.verbosity.set(name, level);
  }
  monitor.review();
}

function describeLevels(levels: ReadonlyMap<string, number>, parent = ""): Doc {
  const described: Doc = new Map([["verbosity", levels.get(parent) ?? INHERITED]]);
  for (const name of COMPONENT_NAMES) {
    const dot = name.lastIndexOf(".");
    if (name.slice(0, Math.max(dot, 0)) === parent) described.set(name.slice(dot + 1), describeLevels(levels, name));
  }
  return described;
}

export const LOG_PARAMETERS: Record<string, ServerParameter> = {
  logLevel: {
    get: ({ cluster: { monitor } }) => monitor.logs.verbosity.get("") ?? 0,
    set: (service, value) => setLevels(service, [["", parseLevel(value, "")]]),
  },
  logComponentVerbosity: {
    get: ({ cluster: { monitor } }) => describeLevels(monitor.logs.verbosity),
    set(service, value) {
      if (!isDoc(value)) fail("TypeMismatch", "logComponentVerbosity must be an object");
      setLevels(service, parseLevels(value, ""));
    },
  },
  quiet: {
    get: ({ cluster: { monitor } }) => monitor.logs.quiet,
    set({ cluster: { monitor } }, value) {
      monitor.logs.quiet = required(flag).parse(value, "setParameter", "quiet");
    },
  },
};

export const logCommands: Commands = {
  getLog: adminCommand("getLog", { getLog: required(text) }, ({ cluster, router, operation }, { getLog: name }) => {
    if (name === "*") return reply({ names: ["global", "startupWarnings"] });
    if (name === "startupWarnings") return reply({ totalLinesWritten: 0, log: [] });
    if (name !== "global") fail("OperationFailed", `No log named '${name}'`);
    const { member } = operation.client;
    // The port of a cluster that is not sharded stands for its members too.
    const shared = router.topology.isSharded ? ROUTER_SOURCE : undefined;
    const { lines, total } = cluster.monitor.logs.read(member ? logSourceOf(member) : shared);
    return reply({ totalLinesWritten: total, log: lines });
  }),

  logRotate: adminCommand("logRotate", {}, ({ cluster, value }) => {
    if (typeof value === "string" && value !== "server") fail("NoSuchKey", `Unknown log type for rotate: ${value}`);
    cluster.monitor.rotateLog();
    return reply();
  }),
};
