// Opens the endpoints that a status is read by, for a directory or a mongodb:// address.
import type { Endpoint } from "../../doors/endpoint.ts";
import { Service } from "../../doors/service.ts";
import { type ClusterEndpoints, EndpointCache, embeddedEndpoints } from "../../doors/status/endpoints.ts";
import { isAddress, isNewDirectory, openEndpoint } from "../transfer/locations.ts";

const MEMBER_TIMEOUT_MS = 2000;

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
