// Owns a cluster's directory and its shards.

import type { Disk, DiskFile } from "../../bindings/host/disk.ts";
import { fileDisk } from "../../bindings/host/files.ts";
import type { ReadOnlyDisk } from "../../bindings/host/read-only.ts";
import { type Clock, systemClock } from "../base/clock.ts";
import { ClusterTime } from "../base/cluster-time.ts";
import { fail, unsupported } from "../base/errors.ts";
import type { LogBook } from "../base/log.ts";
import { scatter } from "../base/pace.ts";
import type { Doc } from "../base/values.ts";
import { Parameters } from "../shard/parameters.ts";
import { CONFIG_STORE, Directory } from "../shard/stores/directory.ts";
import { Stores } from "../shard/stores/stores.ts";
import { type ClusterImage, type FreezeRequest, type ImagePurpose, joinImages, type Pieces } from "./image.ts";
import { LocalShards } from "./local-shards.ts";
import { MemoryBudget } from "./oplog/budget.ts";
import type { Shard } from "./shard.ts";
import { ConfigShard, SingleShard } from "./single-shard.ts";
import type { ShardThread } from "./threads/shard-threads.ts";

export interface HostOptions {
  /** Without a directory, the cluster is in memory. */
  readonly directory?: string;
  readonly disk?: Disk;
  readonly readOnly?: boolean;
  /** The data files that stores in memory start as, by their names. Each is taken out as it is used. */
  readonly seeds?: Map<string, DiskFile>;
  readonly cacheSizeMB?: number;
  readonly clock: Clock;
  readonly logs?: LogBook;
  readonly threads?: number;
  readonly parameters?: Doc;
}

interface Threading {
  /** At most this many threads are started. */
  readonly count: number;
  readonly cacheBytes: number;
  start(): ShardThread;
}

const DEFAULT_CACHE_MB = 256;
/** With worker threads, the main thread has only the config store, which gets this share of the cache. */
const CONFIG_SHARE_OF_CACHE = 1 / 16;

export class ShardHost {
  private readonly threads: ShardThread[] = [];

  private constructor(
    private readonly local: LocalShards,
    private readonly directory: Directory | undefined,
    private readonly threading: Threading | undefined,
  ) {}

  static async open(options: HostOptions): Promise<ShardHost> {
    const { disk = fileDisk, cacheSizeMB = DEFAULT_CACHE_MB, clock, parameters, seeds, logs } = options;
    if (!(cacheSizeMB > 0)) fail("BadValue", `The option 'cacheSizeMB' must be a positive number, not ${cacheSizeMB}`);
    if (options.readOnly && options.directory === undefined)
      fail("BadValue", "The option 'readOnly' needs a directory");
    // A clone's files are in this thread's memory.
    const count = seeds ? 0 : (options.threads ?? 0);
    if (count > 0 && (clock !== systemClock || disk !== fileDisk))
      unsupported("the option 'threads' together with 'clock'");
    // A bad parameter is refused before anything is made.
    new Parameters(parameters);
    const threadModule = count > 0 ? await import("./threads/shard-threads.ts") : undefined;
    const cacheBytes = cacheSizeMB * 2 ** 20;
    const ownBytes = threadModule ? cacheBytes * CONFIG_SHARE_OF_CACHE : cacheBytes;
    const shared = threadModule && new SharedArrayBuffer(8);
    const stores = new Stores({
      disk,
      seeds,
      cacheBytes: ownBytes,
      clock,
      clusterTime: new ClusterTime(clock, shared),
      parameters,
      logs,
    });
    const directory =
      options.directory === undefined ? undefined : Directory.open(disk, options.directory, options.readOnly);
    const oplogBudget = new MemoryBudget();
    const local = new LocalShards(stores, directory, oplogBudget);
    if (!threadModule || !shared) return new ShardHost(local, directory, undefined);
    const start = (): ShardThread =>
      new threadModule.ShardThread({
        directory: directory?.path,
        isReadOnly: directory?.readOnlyDisk !== undefined,
        cacheBytes,
        clusterTime: shared,
        oplogBudget: oplogBudget.shared,
        parameters,
        logs,
      });
    return new ShardHost(local, directory, { count, cacheBytes: cacheBytes - ownBytes, start });
  }

  /** Returns undefined unless the cluster is open read-only. */
  get readOnlyDisk(): ReadOnlyDisk | undefined {
    return this.directory?.readOnlyDisk;
  }

  async openConfigShard(): Promise<ConfigShard> {
    const member = await this.local.openMember(CONFIG_STORE);
    return new ConfigShard(this.local.keep(new SingleShard("config", member)));
  }

  /** Opens a shard, with this many members unless it has stored a configuration. */
  async openShard(name: string, members: number): Promise<Shard> {
    return (this.threading ? await this.idlestThread(this.threading) : this.local).open(name, members);
  }

  requireShard(name: string): void {
    this.directory?.requireShard(name);
  }

  /** Takes a snapshot of all stores. A thread takes its part after the requests sent so far, and before later ones. */
  freeze<P extends ImagePurpose>(request: FreezeRequest<P>): ClusterImage<Pieces[P]> {
    return joinImages([this.local, ...this.threads].map((place) => () => place.freeze(request)));
  }

  async deleteShard(name: string): Promise<void> {
    await (this.threads.find(({ shardNames }) => shardNames.has(name)) ?? this.local).closeShard(name);
    this.directory?.removeShard(name);
  }

  async close(): Promise<void> {
    const places = [this.local, ...this.threads.splice(0)];
    const closing = Promise.resolve(scatter(places, (place) => place.close()));
    await closing.finally(() => this.directory?.release());
  }

  /** A thread starts with its first shard, and the running ones share the cache. */
  private async idlestThread({ count, cacheBytes, start }: Threading): Promise<ShardThread> {
    const { threads } = this;
    if (threads.length < count && threads.every(({ shardNames }) => shardNames.size > 0)) {
      threads.push(start());
      await scatter(threads, (thread) => thread.ask({ kind: "resizeCache", bytes: cacheBytes / threads.length }));
    }
    return threads.reduce((idlest, thread) => (thread.shardNames.size < idlest.shardNames.size ? thread : idlest));
  }
}
