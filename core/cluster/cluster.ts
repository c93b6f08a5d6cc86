// The root of an open database. It builds the cluster's parts in order, recovers them, and closes them again.
import type { Disk, DiskFile } from "../../bindings/host/disk.ts";
import { fileDisk } from "../../bindings/host/files.ts";
import type { ReadOnlyDisk } from "../../bindings/host/read-only.ts";
import { type Clock, systemClock } from "../base/clock.ts";
import { shutdownError, toDatabaseError } from "../base/errors.ts";
import { LogBook, type LogOptions } from "../base/log.ts";
import { release, scatter } from "../base/pace.ts";
import { DateTime, type Doc, doc } from "../base/values.ts";
import { ShardHost } from "../replication/host.ts";
import type { ClusterImage, ImagePurpose, Pieces } from "../replication/image.ts";
import { sendToAll } from "../replication/shard.ts";
import { type BackupResult, writeBackup } from "../shard/stores/backup.ts";
import { ConfigStore } from "./config/config-store.ts";
import { checkTopologyOptions, Topology, type TopologyOptions } from "./config/topology.ts";
import { settleRangeDeletions } from "./placement/orphans.ts";
import { Placement } from "./placement/placement.ts";
import { committedCopies, recoverRelocations } from "./placement/relocation.ts";
import { RouterCursors } from "./router/cursors.ts";
import { DefaultConcerns } from "./router/default-concerns.ts";
import { Counters } from "./router/monitoring/counters.ts";
import { Monitor } from "./router/monitoring/monitor.ts";
import type { Operation } from "./router/operation.ts";
import { recoverCatalog } from "./router/recovery.ts";
import { Retries } from "./router/retries.ts";
import { Router } from "./router/router.ts";
import type { QueryServices } from "./router/services.ts";
import { TtlMonitor } from "./router/ttl-monitor.ts";
import { recoverTransactions } from "./transactions/coordinator.ts";
import { Transactions } from "./transactions/transactions.ts";

export interface ClusterOptions extends LogOptions, TopologyOptions {
  /** Without a directory, the cluster is in memory. */
  readonly directory?: string;
  /** A read-only cluster changes nothing in its directory. It is the default if the directory cannot be written. */
  readonly readOnly?: boolean;

  readonly cacheSizeMB?: number;
  readonly threads?: number;
  readonly clock?: Clock;
  readonly disk?: Disk;
  /** A command that takes this many milliseconds is logged. */
  readonly slowms?: number;
}

export class Cluster implements QueryServices {
  readonly cursors: RouterCursors;
  readonly transactions: Transactions;
  readonly retries: Retries;
  readonly defaultConcerns: DefaultConcerns;
  readonly counters = new Counters();
  /** The first call of `close` sets this promise, which settles once the cluster has closed. */
  closing: Promise<void> | undefined;
  private variables: { readonly ms: number; readonly values: Doc } | undefined;

  private constructor(
    private readonly host: ShardHost,
    readonly disk: Disk,
    readonly router: Router,
    readonly monitor: Monitor,
    readonly ttlMonitor: TtlMonitor,
    readonly placement: Placement,
  ) {
    this.cursors = new RouterCursors(router.clock);
    this.transactions = new Transactions(router, this.cursors);
    this.retries = new Retries(router.topology);
    this.defaultConcerns = new DefaultConcerns(router.topology.configShard);
  }

  /** `parameters` are the members' server parameters. `seeds` are the data files that stores in memory start as. */
  static async open(options: ClusterOptions, parameters: Doc, seeds?: Map<string, DiskFile>): Promise<Cluster> {
    checkTopologyOptions(options);
    const { directory, disk, readOnly, cacheSizeMB, threads, clock = systemClock } = options;
    const logs = new LogBook(clock);
    const hostOptions = { logs, directory, seeds, disk, readOnly, cacheSizeMB, clock, threads, parameters };
    const host = await ShardHost.open(hostOptions);
    try {
      // The log is opened only once the directory is ours: a second server must not set the first one's log aside.
      logs.openFile(options);
      return await Cluster.recover(host, new Monitor(logs, clock, options.slowms), options);
    } catch (error) {
      // The first failure is the one to report.
      await host.close().catch(() => {});
      logs.close();
      throw toDatabaseError(error);
    }
  }

  /** Finishes or undoes what a crash cut short, and only then starts the background work. */
  private static async recover(host: ShardHost, monitor: Monitor, options: ClusterOptions): Promise<Cluster> {
    const { clock = systemClock, disk = fileDisk } = options;
    const topology = new Topology(host, await host.openConfigShard(), clock);
    await topology.open(options);
    const config = new ConfigStore(topology, clock);
    await config.load();
    const router = new Router(config, clock);
    const ttlMonitor = new TtlMonitor(router, monitor.logger);
    await recoverTransactions(config);
    await recoverRelocations(router);
    await recoverCatalog(router, ttlMonitor);
    await scatter(topology.shards, (shard) => settleRangeDeletions(config, shard));
    const cluster = new Cluster(host, disk, router, monitor, ttlMonitor, new Placement(router));
    if (host.readOnlyDisk) cluster.stopBackgroundWork();
    await ttlMonitor.schedule();
    // A writer may have come between the openings of two threads.
    host.readOnlyDisk?.verify();
    return cluster;
  }

  /** Returns undefined unless the cluster is open read-only. */
  get readOnlyDisk(): ReadOnlyDisk | undefined {
    return this.host.readOnlyDisk;
  }

  /** Returns `$$NOW`, `$$CLUSTER_TIME` and `$$USER_ROLES`, which are the same on every shard. */
  systemVariables({ startedMs: ms, user }: Operation): Doc {
    if (this.variables?.ms !== ms) {
      this.variables = { ms, values: doc({ NOW: new DateTime(ms), CLUSTER_TIME: this.router.clusterTime() }) };
    }
    if (!user) return this.variables.values;
    const roles = user.roles.map(({ role, db }) => doc({ _id: `${db}.${role}`, role, db }));
    return new Map(this.variables.values).set("USER_ROLES", roles);
  }

  /** Returns a snapshot of all stores, which the caller must release. */
  freeze<P extends ImagePurpose>(purpose: P): ClusterImage<Pieces[P]> {
    return this.host.freeze({ purpose, committedCopies: committedCopies(this.router) });
  }

  backup(directory: string): Promise<BackupResult> {
    return this.copy("backup", (pieces) => writeBackup(this.disk, directory, pieces));
  }

  /** A copy runs as an operation, so that it shows in `currentOp` and closing waits for it to give up. */
  async copy<P extends ImagePurpose, T>(
    purpose: P,
    write: (pieces: AsyncIterable<Pieces[P]>) => Promise<T>,
  ): Promise<T> {
    this.readOnlyDisk?.verify();
    const { operations } = this.router;
    const image = this.freeze(purpose);
    const operation = operations.start({ db: "admin", body: doc({ shardliteBackup: 1 }) });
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

  /** Interrupts what is running, and closes the stores. */
  close(): Promise<void> {
    this.closing ??= this.shutDown();
    return this.closing;
  }

  private stopBackgroundWork(): void {
    this.placement.close();
    this.ttlMonitor.close();
  }

  private async shutDown(): Promise<void> {
    const { router, monitor } = this;
    const reason = shutdownError();
    this.stopBackgroundWork();

    for (const operation of router.operations.all()) operation.interrupt(reason);
    this.transactions.close();
    // A migration also waits without an operation id, which no interrupt reaches.
    release(() => sendToAll(router.topology.shards, { kind: "control", control: { kind: "stopWaiting" } }));
    await router.operations.settled();
    this.cursors.close();
    try {
      await this.host.close();
      monitor.logger.info("CONTROL", 23138, "Shutting down");
    } finally {
      monitor.logs.close();
    }
  }
}
