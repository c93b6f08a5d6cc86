// Opens a location, which is a directory or a mongodb:// address: as one endpoint, or as those that a status is read
// by.
import { existsSync, readdirSync, statSync } from "node:fs";
import { type Endpoint, overConnection } from "../../doors/endpoint.ts";
import { Service } from "../../doors/service.ts";
import { type ClusterEndpoints, EndpointCache, embeddedEndpoints } from "../../doors/status/endpoints.ts";

export interface EndpointOptions {
  /** A directory that is written to is made if need be. In any other, no byte changes. */
  readonly writes?: boolean;
  readonly shards?: number;
  /** False makes a command fail at once where an address has lost its primary. */
  readonly waitsForFailover?: boolean;
}

/** Half the usual cache: a transfer passes each page once, and should stay small beside the application. */
const CACHE_SIZE_MB = 128;

export function isAddress(location: string): boolean {
  return /^mongodb(\+srv)?:\/\//.test(location);
}

export function isNewDirectory(location: string): boolean {
  if (isAddress(location)) return false;
  if (location === "" || location === ":memory:" || location.includes("://")) {
    throw new Error("A location is a directory or a mongodb:// address");
  }
  if (!existsSync(location)) return true;
  if (!statSync(location).isDirectory()) throw new Error(`${location} is a file, where a directory was expected`);
  return readdirSync(location).length === 0;
}

export async function openEndpoint(location: string, options: EndpointOptions = {}): Promise<Endpoint> {
  const { writes, shards, waitsForFailover = true } = options;
  if (isAddress(location)) {
    if (shards !== undefined) throw new Error("--shards is for a new directory, not for a mongodb:// address");
    return (await import("./remote.ts")).openRemote(location, waitsForFailover);
  }
  if (isNewDirectory(location) && !writes) throw new Error(`There is no database in ${location}`);
  const service = await Service.open({ directory: location, shards, readOnly: !writes, cacheSizeMB: CACHE_SIZE_MB });
  return overConnection(service.connect(), () => service.close());
}

const MEMBER_TIMEOUT_MS = 2000;

/** Returns the cluster's address, with its user and its options, made to lead to one member. */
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

async function remoteEndpoints(address: string): Promise<ClusterEndpoints> {
  const endpoints = new EndpointCache();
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

export async function openClusterEndpoints(location: string): Promise<ClusterEndpoints> {
  if (isAddress(location)) return remoteEndpoints(location);
  if (isNewDirectory(location)) throw new Error(`There is no database in ${location}`);
  const service = await Service.open({ directory: location, readOnly: true });
  return { ...(await embeddedEndpoints(service)), close: () => service.close() };
}
