// The wire door: a port for the cluster, and one for each member of each shard.
import { hostname } from "node:os";
import { fail, unsupported } from "../base/errors.ts";
import type { Service } from "../commands/service.ts";
import { Endpoint, formatAddress } from "./endpoint.ts";

export interface ListenOptions {
  /** 0, the default, is any free port. */
  readonly port?: number;
  /** The address to listen on; by default 127.0.0.1. */
  readonly host?: string;
}

export interface Listener {
  readonly uri: string;
  readonly port: number;
  /** Closes the ports and their connections. The cluster stays open. */
  close(): Promise<void>;
}

export type Served = Pick<Service, "connect" | "members" | "setAddresses" | "onMembersChange">;

const LOOPBACK = "127.0.0.1";
const WILDCARDS = new Set(["0.0.0.0", "::"]);
const MAX_PORT = 65535;

class Ports {
  private readonly router: Endpoint;
  private readonly members = new Map<string, { endpoint: Endpoint; address: string }>();
  private boundHost = "";
  /** The name under which clients are told to reach us. */
  private publicHost = "";
  private port = 0;
  private isClosed = false;
  private unsubscribe: (() => void) | undefined;
  private lastChange: Promise<void> = Promise.resolve();

  constructor(private readonly service: Served) {
    this.router = new Endpoint((client) => service.connect({ client }));
  }

  async open(host: string, port: number): Promise<Listener> {
    const bound = await this.router.listen(host, port);
    const isWildcard = WILDCARDS.has(bound.address);
    this.boundHost = bound.address;
    this.publicHost = isWildcard ? hostname().toLowerCase() : host.toLowerCase();
    this.port = bound.port;
    // A member that could get no port still serves through the router, and the next change tries again.
    this.unsubscribe = this.service.onMembersChange(() => this.inTurn(() => this.followMembers()).catch(() => {}));
    await this.inTurn(() => this.followMembers());
    const uri = `mongodb://${formatAddress(isWildcard ? LOOPBACK : host, this.port)}/`;
    return { uri, port: this.port, close: () => this.close() };
  }

  close(): Promise<void> {
    if (this.isClosed) return this.lastChange;
    this.isClosed = true;
    this.unsubscribe?.();
    return this.inTurn(async () => {
      const endpoints = [this.router, ...[...this.members.values()].map(({ endpoint }) => endpoint)];
      this.members.clear();
      await Promise.all(endpoints.map((endpoint) => endpoint.close()));
      // Last, because it writes to the config store: the ports must close even if the disk has failed.
      if (this.port !== 0) this.service.setAddresses(undefined);
    });
  }

  private inTurn(change: () => Promise<void>): Promise<void> {
    this.lastChange = this.lastChange.then(change, change);
    return this.lastChange;
  }

  private async followMembers(): Promise<void> {
    if (this.isClosed) return;
    const current = new Map(this.service.members().map((member) => [`${member.shard}/${member.id}`, member]));
    for (const [name, member] of current) {
      if (this.members.has(name)) continue;
      const endpoint = new Endpoint((client) => this.service.connect({ member, client }));
      const { port } = await endpoint.listen(this.boundHost, 0);
      this.members.set(name, { endpoint, address: formatAddress(this.publicHost, port) });
    }
    const removed = [...this.members].filter(([name]) => !current.has(name));
    for (const [name] of removed) this.members.delete(name);
    this.service.setAddresses({
      router: formatAddress(this.publicHost, this.port),
      members: new Map([...this.members].map(([name, { address }]) => [name, address])),
    });
    await Promise.all(removed.map(([, { endpoint }]) => endpoint.close()));
  }
}

export async function listen(service: Served, options: ListenOptions = {}): Promise<Listener> {
  if (typeof options !== "object" || options === null) fail("BadValue", "listen takes an object, such as { port: 0 }");
  const { port = 0, host = LOOPBACK, ...others } = options;
  for (const name of Object.keys(others)) unsupported(`the listen option '${name}'`);
  if (!Number.isInteger(port) || port < 0 || port > MAX_PORT) {
    fail("BadValue", `The port must be a whole number from 0 to ${MAX_PORT}, not ${JSON.stringify(port)}`);
  }
  // Node would take an empty host to mean every interface.
  if (typeof host !== "string" || host === "") fail("BadValue", "The host must be a name or an IP address");
  const ports = new Ports(service);
  try {
    return await ports.open(host, port);
  } catch (error) {
    await ports.close();
    throw error;
  }
}
