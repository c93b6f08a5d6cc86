// Connections to a cluster's router and members: within the process, or by an address.
import { firstName } from "../../base/values.ts";
import type { Connection } from "../../commands/connection.ts";
import { type ConnectOptions, Service } from "../../doors/service.ts";
import { type Endpoint, isAddress, isNewDirectory, openEndpoint, overConnection } from "../transfer/endpoint.ts";
import type { Vantage } from "./observer.ts";

export type Observed = Pick<Service, "connect" | "members">;

interface Admission {
  readonly policy?: ConnectOptions["policy"];
  /** It is done on each new connection. */
  logIn?(endpoint: Endpoint): Promise<void>;
  readonly sent?: Vantage["sent"];
}

const MEMBER_TIMEOUT_MS = 2000;
const COUNTED_KINDS = new Map<string | undefined, "query" | "getmore">([
  ["find", "query"],
  ["getMore", "getmore"],
]);

/** Opens each endpoint when it is first needed. One that failed to open is tried again. */
class Endpoints {
  private readonly opened = new Map<string, Promise<Endpoint>>();

  get(name: string, open: () => Promise<Endpoint>): Promise<Endpoint> {
    const opening = this.opened.get(name) ?? open();
    this.opened.set(name, opening);
    opening.catch(() => this.opened.delete(name));
    return opening;
  }

  async close(): Promise<void> {
    await Promise.allSettled(Array.from(this.opened.values(), async (opening) => (await opening).close()));
  }
}

export async function embeddedVantage(
  cluster: Observed,
  { policy, logIn, sent = {} }: Admission = {},
): Promise<Vantage> {
  const endpoints = new Endpoints();
  const connect = async (member?: ConnectOptions["member"]): Promise<Endpoint> => {
    const connection = cluster.connect({ member, policy });
    const run: Connection["run"] = (request) => {
      const kind = COUNTED_KINDS.get(firstName(request.body)) ?? "command";
      sent[kind] = (sent[kind] ?? 0) + 1;
      return connection.run(request);
    };
    const endpoint = overConnection({ run }, async () => connection.close());
    await logIn?.(endpoint).catch((error) => {
      connection.close();
      throw error;
    });
    return endpoint;
  };
  return {
    router: await endpoints.get("", connect),
    members: (name) =>
      cluster
        .members()
        .filter(({ shard }) => shard === name)
        .map((member) => () => endpoints.get(`${name}/${member.id}`, () => connect(member))),
    sent,
    close: () => endpoints.close(),
  };
}

/** The cluster's address, with its user and its options, made to lead to one member. */
function memberAddress(address: string, host: string): string {
  const [, srv, user = "", db = "", query] =
    /^mongodb(\+srv)?:\/\/([^/?]*@)?[^/?]*\/?([^?]*)\??(.*)$/s.exec(address) ?? [];
  const kept = query
    .split("&")
    .filter((option) => !/^(replicaSet|directConnection|serverSelectionTimeoutMS|srv\w+)=|^$/i.test(option));
  const tls = srv && !/\b(tls|ssl)=/i.test(query) ? ["tls=true"] : [];
  const options = [...kept, ...tls, "directConnection=true", `serverSelectionTimeoutMS=${MEMBER_TIMEOUT_MS}`];
  return `mongodb://${user}${host}/${db}?${options.join("&")}`;
}

async function remoteVantage(address: string): Promise<Vantage> {
  const endpoints = new Endpoints();
  // A status tells of a failover, and does not wait for its end.
  const open = (location: string): Promise<Endpoint> => openEndpoint(location, { waitsForFailover: false });
  return {
    router: await endpoints.get("", () => open(address)),
    members: (_name, hosts) =>
      hosts
        .slice(hosts.indexOf("/") + 1)
        .split(",")
        .map((host) => () => endpoints.get(host, () => open(memberAddress(address, host)))),
    sent: {},
    close: () => endpoints.close(),
  };
}

export async function openVantage(location: string): Promise<Vantage> {
  if (isAddress(location)) return remoteVantage(location);
  if (isNewDirectory(location)) throw new Error(`There is no database in ${location}`);
  const service = await Service.open({ directory: location, readOnly: true });
  return { ...(await embeddedVantage(service)), close: () => service.close() };
}
