// The wire door. It has three kinds of port:
//
// - the cluster's own, which has the router behind it;
// - each member's own, which `listShards` names, and which goes past the router;
// - while drivers are told of a replica set, one for each further host that `hello` lists. Drivers move to these by
//   themselves, so unlike a member's own port they go on giving whole answers when the cluster grows.
//
// A restart on the same port takes the other ports again where they are free, since clients still hold their addresses.
import { hostname } from "node:os";
import type { Addresses } from "../../cluster/config/topology.ts";
import type { ConnectOptions, Service } from "../service.ts";
import { Acceptor, Admission, formatAddress } from "./acceptor.ts";
import { type ListenOptions, type ListenSettings, LOOPBACK, readListenOptions } from "./listen-options.ts";

export interface Listener {
  readonly uri: string;
  readonly port: number;
  /** Closes the ports and their connections. The cluster stays open. */
  close(): Promise<void>;
}

const WILDCARDS = new Set(["0.0.0.0", "::"]);

/** Ports that come and go with the members. */
class PortGroup<Name> {
  readonly addresses = new Map<Name, string>();
  private readonly acceptors = new Map<Name, Acceptor>();

  constructor(private readonly open: (name: string, options: ConnectOptions) => Promise<[Acceptor, address: string]>) {}

  /** Opens and closes ports until it has the wanted ones. Returns true if that changed anything. */
  async follow(wanted: ReadonlyMap<Name, ConnectOptions>): Promise<boolean> {
    const added = [...wanted].filter(([name]) => !this.acceptors.has(name));
    const removed = [...this.acceptors].filter(([name]) => !wanted.has(name));
    for (const [name, options] of added) {
      const [acceptor, address] = await this.open(String(name), options);
      this.acceptors.set(name, acceptor);
      this.addresses.set(name, address);
    }
    for (const [name] of removed) {
      this.acceptors.delete(name);
      this.addresses.delete(name);
    }
    await Promise.all(removed.map(([, acceptor]) => acceptor.close()));
    return added.length + removed.length > 0;
  }
}

class Ports {
  private readonly router: Acceptor;
  private readonly members = new PortGroup<string>((name, options) => this.openPort(name, options));
  private readonly setHosts = new PortGroup<number>((name, options) => this.openPort(name, options));
  private readonly addresses: Addresses & { router: string };
  private readonly admission: Admission;
  /** The name under which clients are told to reach us. */
  private readonly publicHost: string;
  /** The numbers of the members' ports and of the set's hosts, by their names in those groups. */
  private readonly otherPorts: Map<string, number>;
  private port = 0;
  private isClosed = false;
  private unsubscribe: (() => void) | undefined;
  private ignoreShutdown: (() => void) | undefined;
  private lastChange: Promise<void> = Promise.resolve();

  constructor(
    private readonly service: Service,
    private readonly settings: ListenSettings,
  ) {
    const { publicAddress, addresses, host } = settings;
    this.publicHost = publicAddress?.host ?? (WILDCARDS.has(addresses[0]) ? hostname() : host).toLowerCase();
    const setHosts = publicAddress?.port === undefined ? this.setHosts.addresses : undefined;
    this.addresses = { router: "", members: this.members.addresses, setHosts };
    this.otherPorts = new Map(service.topology.formerPorts(settings.port));
    this.admission = new Admission(settings);
    this.router = this.newAcceptor({});
  }

  async open(): Promise<Listener> {
    const { addresses, socketPaths, publicAddress } = this.settings;
    // The cluster's port opens last. A driver that waits there must hear of all hosts at once, or it drops the port.
    await this.followMembers();
    const port = await this.router.listen(addresses, this.settings.port);
    this.port = port;
    this.addresses.router = formatAddress(this.publicHost, publicAddress?.port ?? port);
    for (const path of socketPaths) await this.router.listenOnPath(path);
    this.publish();
    // A member that could get no port still serves through the router, and the next change tries again.
    this.unsubscribe = this.service.topology.onMembersChange(() => this.review().catch(() => {}));
    this.ignoreShutdown = this.service.onShutdown(() => this.close());
    await this.review();
    return { uri: this.uriOf(port), port, close: () => this.close() };
  }

  close(): Promise<void> {
    if (this.isClosed) return this.lastChange;
    this.isClosed = true;
    this.unsubscribe?.();
    this.ignoreShutdown?.();
    return this.inTurn(async () => {
      await Promise.all([this.router.close(), this.members.follow(new Map()), this.setHosts.follow(new Map())]);
      // Last, because it writes to the config store: the ports must close even if the disk has failed.
      if (!this.service.cluster.closing) this.service.topology.withdraw(this.addresses);
    });
  }

  private uriOf(port: number): string {
    const { host, addresses, publicAddress, tls } = this.settings;
    const local = formatAddress(WILDCARDS.has(addresses[0]) ? LOOPBACK : host, port);
    const options = new URLSearchParams();
    // Told of a replica set, a driver leaves this address for those in `hello`, which elsewhere may be another server's.
    if (this.service.topology.setHosts()) options.set("directConnection", "true");
    if (tls?.isRequired) options.set("tls", "true");
    return `mongodb://${publicAddress ? this.addresses.router : local}/${options.size > 0 ? `?${options}` : ""}`;
  }

  private inTurn(change: () => Promise<void>): Promise<void> {
    this.lastChange = this.lastChange.then(change, change);
    return this.lastChange;
  }

  private publish(): void {
    if (this.service.cluster.closing !== undefined) return;
    this.service.topology.rememberPorts(this.port, this.otherPorts);
    this.service.topology.publish(this.addresses);
  }

  private review(): Promise<void> {
    return this.inTurn(async () => {
      if (!this.isClosed && (await this.followMembers())) this.publish();
    });
  }

  /** Returns true if any port has opened or closed. */
  private async followMembers(): Promise<boolean> {
    const { service, addresses } = this;
    const members = service.topology.members().map((member) => [`${member.shard}/${member.id}`, { member }] as const);
    const listed = (addresses.setHosts && service.topology.setHosts()) ?? [];
    const hosts = listed.map(({ id }) => [id, { port: { addresses, standsFor: id } }] as const);
    const changes = [await this.members.follow(new Map(members)), await this.setHosts.follow(new Map(hosts))];
    return changes.includes(true);
  }

  private newAcceptor(options: ConnectOptions): Acceptor {
    const port = { addresses: this.addresses };
    return new Acceptor(this.admission, (client) => this.service.connect({ ...client, port, ...options }));
  }

  private async openPort(name: string, options: ConnectOptions): Promise<[Acceptor, string]> {
    const acceptor = this.newAcceptor(options);
    const listenOn = (wanted: number): Promise<number> => acceptor.listen(this.settings.addresses, wanted);
    const former = this.otherPorts.get(name);
    const port = await (former ? listenOn(former).catch(() => listenOn(0)) : listenOn(0));
    this.otherPorts.set(name, port);
    return [acceptor, formatAddress(this.publicHost, port)];
  }
}

export async function listen(service: Service, options: ListenOptions = {}): Promise<Listener> {
  const settings = await readListenOptions(options);
  const ports = new Ports(service, settings);
  try {
    return await ports.open();
  } catch (error) {
    await ports.close();
    throw error;
  }
}
