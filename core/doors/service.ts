// What every door opens: a cluster, with the command table, the users and the connections in front of it.
import type { DiskFile } from "../../bindings/host/disk.ts";
import { release } from "../base/pace.ts";
import { doc, ObjectId } from "../base/values.ts";
import { Cluster } from "../cluster/cluster.ts";
import type { MemberName, Topology } from "../cluster/config/topology.ts";
import type { AccessPolicy, ClientInfo, Port } from "../cluster/router/client.ts";
import { Users } from "../commands/access/users.ts";
import type { ServiceOptions } from "../commands/command.ts";
import { commandTable } from "../commands/command-table.ts";
import { Connection, type ConnectionOwner } from "../commands/connection.ts";
import { CommandObserver } from "../commands/monitoring/observe.ts";
import { applyRouterParameters, withoutRouterParameters } from "../commands/parameters.ts";
import { PreparedCommands } from "../commands/prepared.ts";
import { ReadOnlyConnection } from "../commands/read-only.ts";
import { DEFAULT_SCRIPT_SETTINGS, type ScriptSettings } from "../query/javascript/session.ts";
import { copyToMemory } from "../replication/image.ts";

export interface ConnectOptions {
  readonly traffic?: Connection["traffic"];
  /** The member whose own port the connection came by. */
  readonly member?: MemberName;
  readonly port?: Port;
  /** The remote address; none for the embedded door. */
  readonly client?: string;
  /** A client with a policy must log in. */
  readonly policy?: AccessPolicy;
}

/**
 * A host that `hello` lists is served by its member while one shard has all the data, and by the router from then on.
 * Cursors outlive their connections, so the client itself must know which holds.
 */
function followTopology(client: ClientInfo, id: number, topology: Topology): void {
  const member = { shard: topology.shards[0].name, id };
  Object.defineProperty(client, "member", { get: () => (topology.isSharded ? undefined : member) });
}

export class Service implements ConnectionOwner {
  readonly commands = commandTable();
  readonly prepared = new PreparedCommands(this.commands);
  readonly users: Users;
  readonly scriptSettings: ScriptSettings = { ...DEFAULT_SCRIPT_SETTINGS };
  readonly processId = new ObjectId();
  readonly startedMs: number;
  readonly observer: CommandObserver;
  readonly connections = new Set<Connection>();
  connectionsCreated = 0;
  private readonly shutdownListeners = new Set<() => Promise<void> | void>();

  private constructor(
    readonly cluster: Cluster,
    readonly options: ServiceOptions,
  ) {
    this.users = new Users(cluster.router);
    this.startedMs = cluster.router.clock.now();
    this.observer = new CommandObserver(cluster, this.commands);
  }

  /** `seeds` are the data files that the stores of a cluster in memory start as. */
  static async open(options: ServiceOptions = {}, seeds?: Map<string, DiskFile>): Promise<Service> {
    const parameters = options.setParameter instanceof Map ? options.setParameter : doc(options.setParameter);
    const cluster = await Cluster.open(options, withoutRouterParameters(parameters), seeds);
    const service = new Service(cluster, options);
    try {
      applyRouterParameters(service, parameters);
    } catch (error) {
      // The first failure is the one to report.
      await cluster.close().catch(() => {});
      throw error;
    }
    cluster.monitor.logger.info("CONTROL", 4615611, "Shardlite starting", {
      pid: process.pid,
      dbPath: options.directory,
      readOnly: cluster.readOnlyDisk !== undefined,
      shards: service.topology.shards.length,
    });
    return service;
  }

  get topology(): Topology {
    return this.cluster.router.topology;
  }

  connect({ member, port, client: address, policy, traffic }: ConnectOptions = {}): Connection {
    const connectionId = ++this.connectionsCreated;
    const client: ClientInfo = { connectionId, address, port, member, metadata: undefined, policy };
    if (port?.standsFor !== undefined) followTopology(client, port.standsFor, this.topology);
    const connection = new (this.cluster.readOnlyDisk ? ReadOnlyConnection : Connection)(this, client, traffic);
    this.connections.add(connection);
    this.logConnection(connection, 22943, "Connection accepted");
    return connection;
  }

  disconnect(connection: Connection): void {
    this.connections.delete(connection);
    this.cluster.counters.bytesIn += connection.traffic?.bytesRead ?? 0;
    this.cluster.counters.bytesOut += connection.traffic?.bytesWritten ?? 0;
    this.logConnection(connection, 22944, "Connection ended");
  }

  /** The listener hears of the `shutdown` command. Returns the function that ends the subscription. */
  onShutdown(listener: () => Promise<void> | void): () => void {
    this.shutdownListeners.add(listener);
    return () => this.shutdownListeners.delete(listener);
  }

  async beginShutdown(): Promise<void> {
    await Promise.allSettled(Array.from(this.shutdownListeners, async (listener) => listener()));
    release(() => this.close());
  }

  /** Returns a copy in memory, with the same options, except that it leaves the log file to this cluster. */
  async clone(): Promise<Service> {
    const seeds = await this.cluster.copy("clone", copyToMemory);
    return Service.open({ ...this.options, directory: undefined, readOnly: undefined, logpath: undefined }, seeds);
  }

  /** Interrupts what is running, and closes the stores. */
  close(): Promise<void> {
    return this.cluster.close();
  }

  private logConnection({ client: { address, member, connectionId } }: Connection, id: number, message: string): void {
    const { monitor } = this.cluster;
    if (address === undefined || monitor.logs.quiet) return;
    const attributes = { remote: address, connectionId, connectionCount: this.connections.size };
    monitor.loggerOf(member).info("NETWORK", id, message, attributes, `conn${connectionId}`);
  }
}
