// Owns a cluster's directory and its shards.
import type { Disk } from "../../bindings/disk/disk.ts";
import { fileDisk } from "../../bindings/disk/files.ts";
import type { Clock } from "../base/clock.ts";
import { fail, unsupported } from "../base/errors.ts";
import type { Doc } from "../base/values.ts";
import type { MemberOptions } from "../shard/member.ts";
import { Parameters } from "../shard/parameters.ts";
import { CONFIG_STORE, Directory, storeName } from "./directory.ts";
import type { Shard } from "./shard.ts";
import { ConfigShard, SingleShard } from "./single-shard.ts";
import { Stores } from "./stores.ts";

export type { ConfigShard };

export interface HostOptions {
  /** Without one, the cluster is in memory. */
  readonly directory?: string;
  readonly disk?: Disk;
  readonly cacheSizeMB?: number;
  readonly clock: Clock;
  readonly threads?: number;
  readonly parameters?: Doc;
}

const DEFAULT_CACHE_MB = 256;

export class ShardHost {
  private readonly shards = new Map<string, Shard>();

  private constructor(
    private readonly stores: Stores,
    private readonly directory: Directory | undefined,
  ) {}

  static async open(options: HostOptions): Promise<ShardHost> {
    const { directory, disk = fileDisk, cacheSizeMB = DEFAULT_CACHE_MB, clock, parameters } = options;
    if (!(cacheSizeMB > 0)) fail("BadValue", `The option 'cacheSizeMB' must be a positive number, not ${cacheSizeMB}`);
    if (options.threads) unsupported("threads");
    // A bad parameter is refused before anything is made.
    new Parameters(parameters);
    const stores = new Stores({ cacheBytes: cacheSizeMB * 2 ** 20, clock, parameters });
    return new ShardHost(stores, directory === undefined ? undefined : new Directory(disk, directory));
  }

  get isNew(): boolean {
    return this.directory?.isNew ?? true;
  }

  openConfigShard(): Promise<ConfigShard> {
    return this.openOn(CONFIG_STORE, (options) => new ConfigShard("config", options));
  }

  openShard(name: string, members: number): Promise<Shard> {
    if (members > 1) unsupported("more than one member");
    return this.openOn(storeName(name, 0), (options) => new SingleShard(name, options));
  }

  async deleteShard(name: string): Promise<void> {
    await this.shards.get(name)?.close();
    this.shards.delete(name);
    this.directory?.removeShard(name);
  }

  /** Closes every shard even if one fails, and then throws the first failure. */
  async close(): Promise<void> {
    const outcomes = await Promise.allSettled(Array.from(this.shards.values(), (shard) => shard.close()));
    this.shards.clear();
    this.directory?.release();
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }

  private async openOn<T extends Shard>(name: string, make: (options: MemberOptions) => T): Promise<T> {
    const options = await this.stores.open(this.directory?.locate(name));
    try {
      const shard = make(options);
      this.shards.set(shard.name, shard);
      return shard;
    } catch (error) {
      options.store.abandon();
      throw error;
    }
  }
}
