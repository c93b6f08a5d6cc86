// An open cluster, as the two doors see it.

import type { Disk, DiskFile } from "../../bindings/host/disk.ts";
import { fileDisk } from "../../bindings/host/files.ts";
import type { ReadOnlyDisk } from "../../bindings/host/read-only.ts";
import { type Clock, systemClock } from "../base/clock.ts";
import { DatabaseError, toDatabaseError } from "../base/errors.ts";
import { LogBook, type LogOptions } from "../base/log.ts";
import { release } from "../base/pace.ts";
import { type Doc, doc, type Literal, ObjectId } from "../base/values.ts";
import { ConfigStore } from "../cluster/config/config-store.ts";
import { type Addresses, checkTopologyOptions, type MemberName, Topology } from "../cluster/config/topology.ts";
import { Cluster } from "../cluster/placement/cluster.ts";
import { committedCopies, recoverRelocations } from "../cluster/placement/relocation.ts";
import type { AccessPolicy } from "../cluster/router/identity.ts";
import type { Client, Port } from "../cluster/router/operation.ts";
import { recoverCatalog } from "../cluster/router/recovery.ts";
import { Router } from "../cluster/router/router.ts";
import { recoverTransactions } from "../cluster/transactions/coordinator.ts";
import { Transactions } from "../cluster/transactions/transactions.ts";
import { type BackupResult, writeBackup } from "../replication/backup.ts";
import { ShardHost } from "../replication/host.ts";
import { type ClusterImage, copyToMemory, type Pieces, type Purpose } from "../replication/image.ts";
import { Connection } from "./connection.ts";
import { Observer } from "./monitoring/observe.ts";
import { applyRouterParameters, withoutRouterParameters } from "./parameters.ts";
import { ReadOnlyConnection } from "./read-only.ts";

export type { Connection };

export interface ServiceOptions extends LogOptions {
  /** Without one, the cluster is in memory. */
  readonly directory?: string;
  /** Changes nothing in the directory. If it is not given, that holds for a directory that cannot be written. */
  readonly readOnly?: boolean;
  readonly shards?: number;
  readonly members?: number;
  readonly cacheSizeMB?: number;
  readonly threads?: number;
  readonly clock?: Clock;
  readonly setParameter?: Doc | { readonly [name: string]: Literal };
  readonly disk?: Disk;
  /** A command that takes this many milliseconds is logged. */
  readonly slowms?: number;
  /** What `getCmdLineOpts` answers. */
  readonly commandLine?: { readonly argv: readonly string[]; readonly parsed: Literal };
  /** The set's name where the cluster presents itself as a replica set. The default is its shard's name. */
  readonly replicaSetName?: string;
}

/** A socket's own counts. */
export interface Traffic {
  readonly bytesRead: number;
  readonly bytesWritten: number;
}

export interface ConnectOptions {
  readonly traffic?: Traffic;
  /** The member whose own port the connection came by. */
  readonly member?: MemberName;
  readonly port?: Port;
  /** The remote address; none for the embedded door. */
  readonly client?: string;
  /** With one, the client must log in. */
  readonly policy?: AccessPolicy;
}

/**
 * A host that `hello` lists is served by its member while one shard has all the data, and by the router from then on.
 * Cursors outlive their connections, so the client itself must know which holds.
 */
function followTopology(client: Client, id: number, topology: Topology): void {
  const member = { shard: topology.shards[0].name, id };
  Object.defineProperty(client, "member", { get: () => (topology.isSharded ? undefined : member) });
}

export class Service {
  readonly processId = new ObjectId();
  readonly startedMs: number;
  readonly transactions: Transactions;
  readonly connections = new Set<Connection>();
  readonly observer: Observer;
  private readonly shutdownListeners = new Set<() => Promise<void> | void>();
  connectionsCreated = 0;
  /** Set once `close` has been called. */
  closing: Promise<void> | undefined;

  private constructor(
    private readonly host: ShardHost,
    readonly router: Router,
    readonly cluster: Cluster,
    readonly options: ServiceOptions,
  ) {
    this.startedMs = router.clock.now();
    this.observer = new Observer(router);
    this.transactions = new Transactions(router);
    router.transactor = this.transactions;
  }

  /** `seeds` are the data files that the stores of a cluster in memory start as. */
  static async open(options: ServiceOptions = {}, seeds?: Map<string, DiskFile>): Promise<Service> {
    checkTopologyOptions(options);
    const { directory, disk, readOnly, cacheSizeMB, threads, clock = systemClock, setParameter } = options;
    const given = setParameter instanceof Map ? setParameter : doc(setParameter);
    const parameters = withoutRouterParameters(given);
    const logs = new LogBook(clock);
    const host = await ShardHost.open({
      logs,
      directory,
      seeds,
      disk,
      readOnly,
      cacheSizeMB,
      clock,
      threads,
      parameters,
    });
    try {
      // Only now, when the directory is ours: a second server must not set the first one's log aside.
      logs.openFile(options);
      const topology = new Topology(host, await host.openConfigShard(), clock);
      await topology.open(options);
      const config = new ConfigStore(topology, clock);
      await config.load();
      const router = new Router(config, clock, logs);
      router.monitor.slowMs = options.slowms ?? router.monitor.slowMs;
      router.monitor.review();
      applyRouterParameters(router, given);
      await recoverTransactions(config);
      await recoverRelocations(router);
      await recoverCatalog(router);
      const service = new Service(host, router, await Cluster.open(router), options);
      if (host.readOnlyDisk) service.stopBackgroundWork();
      await router.expiry.schedule();
      // A writer may have come between the openings of two threads.
      host.readOnlyDisk?.verify();
      const opened = {
        pid: process.pid,
        dbPath: directory,
        readOnly: host.readOnlyDisk !== undefined,
        shards: topology.shards.length,
      };
      router.monitor.logger.info("CONTROL", 4615611, "Shardlite starting", opened);
      return service;
    } catch (error) {
      // The first failure is the one to report.
      await host.close().catch(() => {});
      logs.close();
      throw toDatabaseError(error);
    }
  }

  connect({ member, port, client: address, policy, traffic }: ConnectOptions = {}): Connection {
    const connectionId = ++this.connectionsCreated;
    const client: Client = { connectionId, address, port, member, metadata: undefined, policy };
    if (port?.standsFor !== undefined) followTopology(client, port.standsFor, this.router.topology);
    const connection = new (this.readOnlyDisk ? ReadOnlyConnection : Connection)(this, client, traffic);
    this.connections.add(connection);
    this.logConnection(connection, 22943, "Connection accepted");
    return connection;
  }

  /** Undefined unless the cluster is open read-only. */
  get readOnlyDisk(): ReadOnlyDisk | undefined {
    return this.host.readOnlyDisk;
  }

  /** For a connection that has closed. */
  disconnect(connection: Connection): void {
    this.connections.delete(connection);
    this.router.counters.bytesIn += connection.traffic?.bytesRead ?? 0;
    this.router.counters.bytesOut += connection.traffic?.bytesWritten ?? 0;
    this.logConnection(connection, 22944, "Connection ended");
  }

  rotateLog(): void {
    const { logs, logger } = this.router.monitor;
    logs.rotate();
    logger.info("CONTROL", 23166, "Log rotation initiated");
  }

  /** The listener hears of the `shutdown` command. Answers with the function that ends the subscription. */
  onShutdown(listener: () => Promise<void> | void): () => void {
    this.shutdownListeners.add(listener);
    return () => this.shutdownListeners.delete(listener);
  }

  /** Closes the doors, and starts to close the cluster, which waits for the command that asked. */
  async beginShutdown(): Promise<void> {
    await Promise.allSettled(Array.from(this.shutdownListeners, async (listener) => listener()));
    release(() => this.close());
  }

  members(): MemberName[] {
    return this.router.topology.members();
  }

  setHosts(): MemberName[] | undefined {
    return this.router.topology.setHosts();
  }

  publish(addresses: Addresses): void {
    if (!this.closing) this.router.topology.publish(addresses);
  }

  formerPorts(port: number): ReadonlyMap<string, number> {
    return this.router.topology.formerPorts(port);
  }

  rememberPorts(port: number, others: ReadonlyMap<string, number>): void {
    if (!this.closing) this.router.topology.rememberPorts(port, others);
  }

  withdraw(addresses: Addresses): void {
    if (!this.closing) this.router.topology.withdraw(addresses);
  }

  /** Answers with the function that ends the subscription. */
  onMembersChange(listener: () => void): () => void {
    return this.router.topology.onMembersChange(listener);
  }

  /** This moment of all stores. Release it. */
  freeze<P extends Purpose>(purpose: P): ClusterImage<Pieces[P]> {
    return this.host.freeze({ purpose, committedCopies: committedCopies(this.router) });
  }

  backup(directory: string): Promise<BackupResult> {
    return this.copy("backup", (pieces) => writeBackup(this.options.disk ?? fileDisk, directory, pieces));
  }

  /** A copy in memory, with the same options, except that it leaves the log file to this cluster. */
  async clone(): Promise<Service> {
    const seeds = await this.copy("clone", copyToMemory);
    return Service.open({ ...this.options, directory: undefined, readOnly: undefined, logpath: undefined }, seeds);
  }

  /** Interrupts what is running, and closes the stores. */
  close(): Promise<void> {
    this.closing ??= this.shutDown();
    return this.closing;
  }

  /** It is an operation, so that it shows in `currentOp`, and closing waits for it to give up. */
  private async copy<P extends Purpose, T>(
    purpose: P,
    write: (pieces: AsyncIterable<Pieces[P]>) => Promise<T>,
  ): Promise<T> {
    this.readOnlyDisk?.verify();
    const { operations } = this.router;
    const image = this.freeze(purpose);
    const operation = operations.start("admin", doc({ shardliteBackup: 1 }));
    async function* pieces(): AsyncGenerator<Pieces[P]> {
      for await (const piece of image.pieces) {
        operation.checkInterrupt();
        yield piece;
      }
    }
    return operations.track(
      operation,
      write(pieces()).finally(() => image.release()),
    );
  }

  private logConnection({ client: { address, member, connectionId } }: Connection, id: number, message: string): void {
    const { monitor } = this.router;
    if (address === undefined || monitor.logs.quiet) return;
    const attributes = { remote: address, connectionId, connectionCount: this.connections.size };
    monitor.loggerOf(member).info("NETWORK", id, message, attributes, `conn${connectionId}`);
  }

  private stopBackgroundWork(): void {
    this.cluster.close();
    this.router.expiry.close();
  }

  private async shutDown(): Promise<void> {
    const { operations, cursors, monitor } = this.router;
    const reason = new DatabaseError("InterruptedAtShutdown", "interrupted at shutdown");
    this.stopBackgroundWork();
    monitor.close();
    for (const operation of operations.all()) operation.interrupt(reason);
    this.transactions.close();
    // A migration also waits without an operation id, which no interrupt reaches.
    for (const shard of this.router.topology.shards) shard.control({ kind: "stopWaiting" }).catch(() => undefined);
    await operations.settled();
    cursors.close();
    try {
      await this.host.close();
      monitor.logger.info("CONTROL", 23138, "Shutting down");
    } finally {
      monitor.logs.close();
    }
  }
}
