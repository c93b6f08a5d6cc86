// Server parameters. A few are the router's own; the rest belong to the members.
import { fail } from "../base/errors.ts";
import type { Reply } from "../base/request.ts";
import { type Doc, doc, firstName, isDoc, isTruthy, type Value } from "../base/values.ts";
import { MONGODB_VERSION } from "../cluster/config/topology.ts";
import { ACCESS_PARAMETERS } from "./access/login.ts";
import { count, required } from "./arguments.ts";
import { type Call, type Commands, command, reply, type ServerParameter, type ServiceContext } from "./command.ts";
import { isGenericField } from "./dispatch.ts";
import { LOG_PARAMETERS } from "./monitoring/logs.ts";
import { SCRIPT_PARAMETERS } from "./scripting.ts";
import { TRANSACTION_PARAMETERS } from "./transactions.ts";

const ROUTER_PARAMETERS = new Map(
  Object.entries<ServerParameter>({
    ...ACCESS_PARAMETERS,
    ...SCRIPT_PARAMETERS,
    ...LOG_PARAMETERS,
    ...TRANSACTION_PARAMETERS,
    cursorTimeoutMillis: {
      get: ({ cluster: { cursors } }) => BigInt(cursors.timeoutMs),
      set({ cluster: { cursors } }, value) {
        cursors.timeoutMs =
          required(count).parse(value, "setParameter", "cursorTimeoutMillis") ||
          fail("BadValue", "cursorTimeoutMillis must be positive");
      },
    },
    featureCompatibilityVersion: { get: () => doc({ version: MONGODB_VERSION.replace(/\.\d+$/, "") }) },
  }),
);

export function withoutRouterParameters(given: Doc): Doc {
  return new Map([...given].filter(([name]) => !ROUTER_PARAMETERS.has(name)));
}

export function applyRouterParameters(service: ServiceContext, given: Doc): void {
  for (const [name, value] of given) if (ROUTER_PARAMETERS.has(name)) setRouterParameter(service, name, value);
}

/** Returns the former value. */
function setRouterParameter(service: ServiceContext, name: string, value: Value): Value {
  const parameter = ROUTER_PARAMETERS.get(name);
  if (!parameter?.set) fail("IllegalOperation", `not allowed to change [${name}]`);
  const former = parameter.get(service);
  parameter.set(service, value);
  return former;
}

/** Returns the command's fields that name parameters. */
function namedParameters({ request: { body } }: Call): [string, Value][] {
  return [...body].filter(([name]) => name !== firstName(body) && !isGenericField(name));
}

async function getParameter(call: Call): Promise<Reply> {
  const { service, router, operation, value } = call;
  const own = Array.from(ROUTER_PARAMETERS, ([name, { get }]): [string, Value] => [name, get(service)]);
  const [shard] = router.visibleShards(operation);
  const all = [...(await shard.send({ kind: "getParameters", member: operation.client.member?.id })), ...own];
  const wantsAll = value === "*" || (isDoc(value) && isTruthy(value.get("allParameters")));
  const wanted = new Set(namedParameters(call).map(([name]) => name));
  const found = all.filter(([name]) => wantsAll || wanted.has(name));
  if (found.length === 0) fail("InvalidOptions", "no option found to get");
  const showsDetails = isDoc(value) && isTruthy(value.get("showDetails"));
  return { body: new Map(found.map(([name, setting]) => [name, showsDetails ? detailsOf(name, setting) : setting])) };
}

function detailsOf(name: string, value: Value): Doc {
  const isSettable = !ROUTER_PARAMETERS.has(name) || ROUTER_PARAMETERS.get(name)?.set !== undefined;
  return doc({ value, settableAtRuntime: isSettable, settableAtStartup: isSettable });
}

/** Sets the parameter on the member whose port it is, or else on every member. */
async function setParameter(call: Call): Promise<Reply> {
  const { service, cluster, router, operation } = call;
  const { topology } = router;
  const changes = namedParameters(call);
  if (changes.length === 0) fail("InvalidOptions", "no option found to set, use help:true to see options ");
  const members = operation.client.member ? [operation.client.member] : topology.members();
  const formers: Value[] = [];
  for (const [name, value] of changes) {
    if (ROUTER_PARAMETERS.has(name)) formers.push(setRouterParameter(service, name, value));
    else
      for (const { shard, id } of members)
        formers.push(await topology.shard(shard).send({ kind: "setParameter", name, value, member: id }));
  }
  if (changes.some(([name]) => name === "ttlMonitorSleepSecs")) await cluster.ttlMonitor.schedule();
  return reply({ was: formers[0] });
}

export const parameterCommands: Commands = {
  getParameter: command({
    arguments: {},
    openEnded: true,
    privilege: { action: "getParameter", resource: "cluster" },
    adminOnly: true,
    run: getParameter,
  }),
  setParameter: command({
    arguments: {},
    openEnded: true,
    privilege: { action: "setParameter", resource: "cluster" },
    adminOnly: true,
    run: setParameter,
  }),
};
