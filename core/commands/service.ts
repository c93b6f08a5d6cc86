// An open cluster, as the two doors see it.
import type { Disk } from "../../bindings/disk/disk.ts";
import { type Clock, systemClock } from "../base/clock.ts";
import { DatabaseError, toDatabaseError } from "../base/errors.ts";
import { type Doc, doc, type Literal, ObjectId } from "../base/values.ts";
import { Cluster } from "../cluster/cluster.ts";
import { recoverRelocations } from "../cluster/relocation.ts";
import { recoverTransactions } from "../cluster/transactions/coordinator.ts";
import { Transactions } from "../cluster/transactions/transactions.ts";
import { ConfigStore } from "../config/config-store.ts";
import { type Addresses, checkTopologyOptions, type MemberName, Topology } from "../config/topology.ts";
import { ShardHost } from "../replication/host.ts";
import type { AccessPolicy } from "../router/identity.ts";
import { recoverCatalog } from "../router/recovery.ts";
import { Router } from "../router/router.ts";
import { Connection } from "./connection.ts";
import { applyRouterParameters, withoutRouterParameters } from "./parameters.ts";

export type { Connection };

export interface ServiceOptions {
  /** Without one, the cluster is in memory. */
  readonly directory?: string;
  readonly shards?: number;
  readonly members?: number;
  readonly cacheSizeMB?: number;
  readonly threads?: number;
  readonly clock?: Clock;
  readonly setParameter?: Doc | { readonly [name: string]: Literal };
  readonly disk?: Disk;
  /** The set's name where the cluster presents itself as a replica set. The default is its shard's name. */
  readonly replicaSetName?: string;
}

export interface ConnectOptions {
  /** The member whose own port the connection came by. */
  readonly member?: MemberName;
  /** The remote address; none for the embedded door. */
  readonly client?: string;
  /** With one, the client must log in. */
  readonly policy?: AccessPolicy;
}

export class Service {
  readonly processId = new ObjectId();
  readonly startedMs: number;
  readonly transactions: Transactions;
  readonly connections = new Set<Connection>();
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
    this.transactions = new Transactions(router);
    router.transactor = this.transactions;
  }

  static async open(options: ServiceOptions = {}): Promise<Service> {
    checkTopologyOptions(options);
    const { directory, disk, cacheSizeMB, threads, clock = systemClock, setParameter } = options;
    const given = setParameter instanceof Map ? setParameter : doc(setParameter);
    const parameters = withoutRouterParameters(given);
    const host = await ShardHost.open({ directory, disk, cacheSizeMB, clock, threads, parameters });
    try {
      const topology = new Topology(host, await host.openConfigShard(), clock);
      await topology.open(options);
      const config = new ConfigStore(topology, clock);
      await config.load();
      const router = new Router(config, clock);
      applyRouterParameters(router, given);
      await recoverTransactions(config);
      await recoverRelocations(router);
      await recoverCatalog(router);
      return new Service(host, router, await Cluster.open(router), options);
    } catch (error) {
      // The first failure is the one to report.
      await host.close().catch(() => {});
      throw toDatabaseError(error);
    }
  }

  connect({ member, client, policy }: ConnectOptions = {}): Connection {
    const connectionId = ++this.connectionsCreated;
    const connection = new Connection(this, { connectionId, address: client, member, metadata: undefined, policy });
    this.connections.add(connection);
    return connection;
  }

  members(): MemberName[] {
    return this.router.topology.members();
  }

  /** Undefined once the cluster no longer listens. */
  setAddresses(addresses: Addresses | undefined): void {
    if (!this.closing) this.router.topology.setAddresses(addresses);
  }

  /** Answers with the function that ends the subscription. */
  onMembersChange(listener: () => void): () => void {
    return this.router.topology.onMembersChange(listener);
  }

  /** Interrupts what is running, and closes the stores. */
  close(): Promise<void> {
    this.closing ??= this.shutDown();
    return this.closing;
  }

  private async shutDown(): Promise<void> {
    const { operations, cursors } = this.router;
    const reason = new DatabaseError("InterruptedAtShutdown", "interrupted at shutdown");
    this.cluster.close();
    for (const operation of operations.all()) operation.interrupt(reason);
    this.transactions.close();
    await operations.settled();
    cursors.close();
    await this.host.close();
  }
}
