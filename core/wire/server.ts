// The wire door: a port for the cluster, and one for each member of each shard.
import { hostname } from "node:os";
import type { Service } from "../commands/service.ts";
import { Admission } from "./admission.ts";
import { Endpoint, formatAddress } from "./endpoint.ts";
import { type ListenOptions, type ListenSettings, LOOPBACK, readListenOptions } from "./options.ts";

export type { ListenOptions };

export interface Listener {
  readonly uri: string;
  readonly port: number;
  /** Closes the ports and their connections. The cluster stays open. */
  close(): Promise<void>;
}

export type Served = Pick<Service, "connect" | "members" | "setAddresses" | "onMembersChange"> &
  Partial<Pick<Service, "onShutdown">>;

const WILDCARDS = new Set(["0.0.0.0", "::"]);

class Ports {
  private readonly router: Endpoint;
  private readonly members = new Map<string, { endpoint: Endpoint; address: string }>();
  private readonly admission: Admission;
  /** The name under which clients are told to reach us. */
  private publicHost = "";
  private port = 0;
  private isClosed = false;
  private unsubscribe: (() => void) | undefined;
  private ignoreShutdown: (() => void) | undefined;
  private lastChange: Promise<void> = Promise.resolve();

  constructor(
    private readonly service: Served,
    private readonly settings: ListenSettings,
  ) {
    this.admission = new Admission(settings);
    this.router = new Endpoint(this.admission, (client) => service.connect(client));
  }

  async open(): Promise<Listener> {
    const { host, addresses, socketPaths, tls } = this.settings;
    const port = await this.router.listen(addresses, this.settings.port);
    for (const path of socketPaths) await this.router.listenOnPath(path);
    const isWildcard = WILDCARDS.has(addresses[0]);
    this.publicHost = isWildcard ? hostname().toLowerCase() : host.toLowerCase();
    this.port = port;
    // A member that could get no port still serves through the router, and the next change tries again.
    this.unsubscribe = this.service.onMembersChange(() => this.inTurn(() => this.followMembers()).catch(() => {}));
    this.ignoreShutdown = this.service.onShutdown?.(() => this.close());
    await this.inTurn(() => this.followMembers());
    const query = tls?.isRequired ? "?tls=true" : "";
    const uri = `mongodb://${formatAddress(isWildcard ? LOOPBACK : host, this.port)}/${query}`;
    return { uri, port: this.port, close: () => this.close() };
  }

  close(): Promise<void> {
    if (this.isClosed) return this.lastChange;
    this.isClosed = true;
    this.unsubscribe?.();
    this.ignoreShutdown?.();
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
      const endpoint = new Endpoint(this.admission, (client) => this.service.connect({ ...client, member }));
      const port = await endpoint.listen(this.settings.addresses, 0);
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
  const settings = await readListenOptions(options);
  const ports = new Ports(service, settings);
  try {
    return await ports.open();
  } catch (error) {
    await ports.close();
    throw error;
  }
}
