// The client that `open` returns: the root of the embedded API, which owns the cluster and its ports.
import { EventEmitter } from "node:events";
import { fileURLToPath } from "node:url";
import type { Document } from "bson";
import type { Clock } from "../../base/clock.ts";
import type { Topology } from "../../cluster/config/topology.ts";
import type { Dashboard, DashboardOptions } from "../dashboard/server.ts";
import type { Service } from "../service.ts";
import type { ListenOptions } from "../wire/listen-options.ts";
import type { Listener } from "../wire/server.ts";
import type { ChangeStreamDocument } from "./cursor/change-events.ts";
import { ChangeStream, type ChangeStreamOptions } from "./cursor/change-stream.ts";
import { Db } from "./db.ts";
import { invalidArgument, serverError } from "./errors.ts";
import { clientClosed, Executor, rethrow } from "./executor.ts";
import { Scope } from "./scope.ts";
import { ClientSession, type ClientSessionOptions } from "./session.ts";
import type { InheritedOptions, Settings } from "./settings.ts";
import { ReplicaSetHelpers } from "./shell/rs.ts";
import { ShardingHelpers } from "./shell/sh.ts";
import {
  type ClientBulkWriteModel,
  type ClientBulkWriteOptions,
  type ClientBulkWriteResult,
  writeAcross,
} from "./write/client-bulk.ts";

declare module "./collection.ts" {
  interface Parents {
    client: Client;
  }
}

const DEFAULT_DATABASE = "test";

/** Tells the executor whether a primary can fail over. Returns the function that ends the subscription. */
function followMembers(topology: Topology, executor: Executor): () => void {
  const countMembers = (): void => {
    const shards = topology.members().map(({ shard }) => shard);
    executor.isReplicated = new Set(shards).size < shards.length;
  };
  countMembers();
  return topology.onMembersChange(countMembers);
}

/** Returns a port that lets go of its cluster once it has been closed. */
function detachable<Port extends Listener | Dashboard>({ ...port }: Port): Port {
  let close: Port["close"] | undefined = port.close;
  let closing: Promise<void>;
  port.close = () => {
    if (close) closing = close();
    close = undefined;
    return closing;
  };
  return port;
}

/** An open cluster, with the surface of the official driver's MongoClient. `open` makes one. */
export class Client extends EventEmitter {
  /** mongosh's sharding helpers. */
  readonly sh: ShardingHelpers = new ShardingHelpers(this);
  /** mongosh's replica set helpers, for the only shard. `rs.of(name)` gives those of one among several. */
  readonly rs: ReplicaSetHelpers = new ReplicaSetHelpers((shard) => this.primaryOf(shard));
  private readonly executor: Executor;
  private readonly scope: Scope;
  private readonly memberClients = new Map<string, Client>();
  private readonly ports = new Set<Promise<Listener | Dashboard>>();
  private listensWithAuth = false;
  /** The link is dropped when the client closes, so that a reference to the client does not keep the data in memory. */
  private link: { readonly service: Service; unsubscribe(): void } | undefined;
  private closing: Promise<void> | undefined;

  /** @internal */
  constructor(
    service: Service,
    clock: Clock,
    settings: Settings,
    private readonly direct?: { shard: string; id: number },
  ) {
    super();
    this.executor = new Executor(service.connect({ member: direct }), clock);
    this.scope = new Scope(this.executor, "admin", settings);
    this.link = { service, unsubscribe: followMembers(service.topology, this.executor) };
  }

  private get service(): Service {
    if (!this.link) throw clientClosed();
    return this.link.service;
  }

  /** @internal */
  get topology(): Topology {
    return this.service.topology;
  }

  /** `open` has connected already. This is here for code that was written for the driver. */
  async connect(): Promise<this> {
    this.requireOpen();
    return this;
  }

  db(name?: string, options?: InheritedOptions): Db {
    return new Db(this, this.scope.child(name || DEFAULT_DATABASE, options));
  }

  startSession(options?: ClientSessionOptions): ClientSession {
    return new ClientSession(this.executor, this.scope.settings, options);
  }

  withSession<T>(work: (session: ClientSession) => Promise<T>): Promise<T>;
  withSession<T>(options: ClientSessionOptions, work: (session: ClientSession) => Promise<T>): Promise<T>;
  async withSession(first: unknown, second?: unknown): Promise<unknown> {
    const work = second ?? first;
    if (typeof work !== "function") invalidArgument("Missing required callback parameter");
    const session = this.startSession(second ? (first as ClientSessionOptions) : undefined);
    try {
      return await work(session);
    } finally {
      await session.endSession();
    }
  }

  watch<T extends Document = Document, Change extends Document = ChangeStreamDocument<T>>(
    pipeline: Document[] = [],
    options?: ChangeStreamOptions,
  ): ChangeStream<T, Change> {
    return new ChangeStream(this.scope, undefined, pipeline, options);
  }

  async bulkWrite(
    models: readonly ClientBulkWriteModel[],
    options?: ClientBulkWriteOptions,
  ): Promise<ClientBulkWriteResult> {
    return writeAcross(this.scope.with(options), models);
  }

  /** Returns a client that talks to one member as to a mongod, past the router. Its reads see orphans. */
  member(shard: string, id = 0): Client {
    this.requireOpen();
    if (!this.topology.members().some((member) => member.shard === shard && member.id === id)) {
      throw serverError("NodeNotFound", `There is no member ${id} in a shard named ${JSON.stringify(shard)}`);
    }
    const key = `${shard}/${id}`;
    let client = this.memberClients.get(key);
    if (client === undefined || client.closing !== undefined) {
      client = new Client(this.service, this.executor.clock, this.scope.settings, { shard, id });
      this.memberClients.set(key, client);
    }
    return client;
  }

  /** Returns the shard's primary or, while it has none, any member that answers. */
  private async primaryOf(name: string | undefined): Promise<Client> {
    if (this.direct && name === undefined) return this;
    const members = this.topology.members();
    const shards = [...new Set(members.map(({ shard }) => shard))];
    if (name === undefined && shards.length > 1) {
      invalidArgument(`Each shard is a replica set of its own. Name one, as in rs.of("${shards[0]}").status()`);
    }
    const clients = members
      .filter(({ shard }) => shard === (name ?? shards[0]))
      .map(({ shard, id }) => this.member(shard, id));
    if (clients.length === 0) throw serverError("ShardNotFound", `Shard ${name} not found`);
    const hello = (client: Client): Promise<Document> => client.db("admin").command({ hello: 1 });
    const hellos = await Promise.all(clients.map((client) => hello(client).catch(() => {})));
    return clients.find((_, i) => hellos[i]?.isWritablePrimary) ?? clients.find((_, i) => hellos[i]) ?? clients[0];
  }

  /** Opens a port for drivers and tools, on loopback unless a host is given. */
  async listen(options?: ListenOptions): Promise<Listener> {
    const { listen } = await import("../wire/server.ts");
    this.requireOpen();
    if (options?.auth || options?.keyFile) this.listensWithAuth = true;
    return this.keepPort(listen(this.service, options));
  }

  /** Serves a live, read-only view of the cluster to a browser, on loopback. */
  async dashboard(options: DashboardOptions = {}): Promise<Dashboard> {
    const { startDashboard } = await import("../dashboard/server.ts");
    this.requireOpen();
    return this.keepPort(startDashboard(this.service, options, () => this.listensWithAuth));
  }

  private keepPort<Port extends Listener | Dashboard>(opening: Promise<Port>): Promise<Port> {
    const starting = opening.then(detachable);
    this.ports.add(starting);
    return starting.catch((error) => {
      this.ports.delete(starting);
      // Node's own errors, such as EADDRINUSE, keep their codes.
      if (typeof error.code === "string") throw error;
      return rethrow(error);
    });
  }

  /** Writes a snapshot of the cluster to a new or empty directory, which `open` opens. Work goes on meanwhile. */
  async backup(directory: string | URL): Promise<{ directory: string; bytes: number }> {
    this.requireOpen();
    const path = directory instanceof URL ? fileURLToPath(directory) : directory;
    if (typeof path !== "string" || path === "" || path === ":memory:" || path.includes("://")) {
      invalidArgument("backup() takes the path of a new or empty directory");
    }
    return this.service.cluster.backup(path).catch(rethrow);
  }

  /**
   * Returns a cluster in memory that starts as this one is now, and shares nothing with it. Close it like any other.
   */
  async clone(): Promise<Client> {
    this.requireOpen();
    return new Client(await this.service.clone().catch(rethrow), this.executor.clock, this.scope.settings);
  }

  /**
   * Closes the ports, ends what is running, and closes the files. On a member's client, it closes only that client.
   * The driver's `force` changes nothing, there as here.
   */
  close(_force?: boolean): Promise<void> {
    this.closing ??= this.shutDown();
    return this.closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  private async shutDown(): Promise<void> {
    await this.executor.drain();
    this.executor.isClosed = true;
    this.link?.unsubscribe();
    const closingPorts = Array.from(this.ports, async (listener) => (await listener).close());
    await Promise.allSettled([...closingPorts, ...Array.from(this.memberClients.values(), (client) => client.close())]);
    this.executor.disconnect();
    const { service } = this;
    this.link = undefined;
    if (!this.direct) await service.close().catch(rethrow);
    this.emit("close");
  }

  private requireOpen(): void {
    if (this.closing !== undefined) throw clientClosed();
  }
}
