// MongoMemoryServer and MongoMemoryReplSet, each of which serves an embedded cluster on a port.
import { Lifecycle } from "./lifecycle.ts";
import {
  type AuthOptions,
  type AuthSettings,
  type InstanceOptions,
  type Launch,
  launchOf,
  type ReplSetOptions,
  readAuthOptions,
  refuseOtherOptions,
} from "./server-options.ts";

export interface MongoMemoryServerOpts {
  instance?: InstanceOptions;
  auth?: AuthOptions;
  binary?: object;
  spawn?: object;
}

export interface MongoMemoryReplSetOpts {
  replSet?: ReplSetOptions;
  /** A member for each entry. The members share one cluster, whose port and path are the first entry's. */
  instanceOpts?: InstanceOptions[];
  binary?: object;
}

export interface InstanceInfo {
  readonly ip: string;
  readonly port: number;
  readonly dbName: string;
  readonly dbPath: string | undefined;
}

const DEFAULT_SET_NAME = "testset";

export class MongoMemoryServer extends Lifecycle {
  constructor(public opts: MongoMemoryServerOpts = {}) {
    super();
  }

  static async create(opts?: MongoMemoryServerOpts): Promise<MongoMemoryServer> {
    const server = new MongoMemoryServer(opts);
    await server.start();
    return server;
  }

  get auth(): AuthSettings | undefined {
    return readAuthOptions(this.opts.auth);
  }

  get instanceInfo(): InstanceInfo | undefined {
    const { ip = "127.0.0.1", dbName = "", dbPath } = this.opts.instance ?? {};
    return this.listener && { ip, port: this.listener.port, dbName, dbPath };
  }

  async ensureInstance(): Promise<InstanceInfo> {
    await (this.state === "new" || this.state === "stopped" ? this.start() : this.waitUntilRunning());
    return this.instanceInfo as InstanceInfo;
  }

  getUri(otherDbName?: string, otherIp?: string): string {
    return this.uriOf(otherDbName, otherIp);
  }

  protected launch(): Launch {
    refuseOtherOptions(this.opts, ["instance", "auth", "binary", "spawn"]);
    return launchOf(this.opts.instance ?? {});
  }
}

export class MongoMemoryReplSet extends Lifecycle {
  constructor(private readonly opts: MongoMemoryReplSetOpts = {}) {
    super();
  }

  static async create(opts?: MongoMemoryReplSetOpts): Promise<MongoMemoryReplSet> {
    const replSet = new MongoMemoryReplSet(opts);
    await replSet.start();
    return replSet;
  }

  get auth(): AuthSettings | undefined {
    return readAuthOptions(this.opts.replSet?.auth);
  }

  get replSetOpts(): ReplSetOptions & { name: string; count: number } {
    const { replSet = {}, instanceOpts = [] } = this.opts;
    const count = Math.max(replSet.count ?? 1, instanceOpts.length);
    return { ...replSet, auth: this.auth ?? replSet.auth, name: replSet.name ?? DEFAULT_SET_NAME, count };
  }

  getUri(otherDbName?: string, otherIp?: string): string {
    return `${this.uriOf(otherDbName, otherIp)}?replicaSet=${encodeURIComponent(this.replSetOpts.name)}`;
  }

  protected launch(): Launch {
    refuseOtherOptions(this.opts, ["replSet", "instanceOpts", "binary"]);
    const [first = {}, ...others] = this.opts.instanceOpts ?? [];
    for (const other of others) refuseOtherOptions(other, ["storageEngine", "launchTimeout"]);
    return launchOf(first, this.replSetOpts);
  }
}
