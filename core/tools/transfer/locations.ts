// Opens a location, which is a directory or a mongodb:// address, as an endpoint.
import { existsSync, readdirSync, statSync } from "node:fs";
import { type Endpoint, overConnection } from "../../doors/endpoint.ts";
import { Service } from "../../doors/service.ts";

export interface EndpointOptions {
  /** Whether it is written to. A directory is then made if need be; otherwise no byte of it changes. */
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
