// Opens the stores of one thread, on one engine.

import { DurableStore, type Schedule } from "../../../bindings/engine/durable-store.ts";
import { Engine } from "../../../bindings/engine/engine.ts";
import { Store } from "../../../bindings/engine/store.ts";
import type { StoreLocation } from "../../../bindings/engine/store-files.ts";
import type { Disk, DiskFile } from "../../../bindings/host/disk.ts";
import { fileDisk } from "../../../bindings/host/files.ts";
import { MemoryDisk } from "../../../bindings/host/memory.ts";
import type { Clock } from "../../base/clock.ts";
import { ClusterTime } from "../../base/cluster-time.ts";
import { LogBook } from "../../base/log.ts";
import { nextTurn } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import type { MemberOptions } from "../member.ts";
import { Parameters, type ParameterValues } from "../parameters.ts";

export interface StoresOptions {
  readonly cacheBytes: number;
  /** Queries spill to this disk, also those of a store in memory. The default is real files. */
  readonly disk?: Disk;
  readonly seeds?: Map<string, DiskFile>;
  readonly clock: Clock;
  readonly clusterTime?: ClusterTime;
  readonly logs?: LogBook;
  /** Each member's server parameters start with these values. */
  readonly parameters: Doc | undefined;
}

/** Recovery replays up to twice this much. */
const CHECKPOINT_BYTES = 128 * 2 ** 20;

export class Stores {
  readonly engine: Engine;
  readonly clusterTime: ClusterTime;
  private lastId = 0;

  constructor(readonly options: StoresOptions) {
    this.engine = new Engine(options.cacheBytes);
    this.clusterTime = options.clusterTime ?? new ClusterTime(options.clock);
  }

  /** Returns all that a member needs. Without a location its store is in memory. */
  async open(location: StoreLocation | undefined, name = "member"): Promise<MemberOptions> {
    const { engine, clusterTime } = this;
    const { disk = fileDisk, clock, logs = new LogBook(clock) } = this.options;
    const parameters = new Parameters(this.options.parameters);
    const store = location
      ? await DurableStore.open(engine, location, scheduleOf(clock, parameters.values))
      : this.openInMemory(name);
    return { store, disk, clock, clusterTime, parameters, logger: logs.logger(name), nextId: () => ++this.lastId };
  }

  private openInMemory(name: string): Store {
    const { seeds } = this.options;
    const seed = seeds?.get(name);
    seeds?.delete(name);
    return seed ? Store.restore(this.engine, seed) : new Store(this.engine, new MemoryDisk().open("/memory", "create"));
  }
}

function scheduleOf(clock: Clock, settings: ParameterValues): Schedule {
  return {
    get syncDelayMs(): number {
      return settings.journalCommitInterval;
    },
    get checkpointDelayMs(): number {
      return settings.syncdelay * 1000;
    },
    checkpointBytes: CHECKPOINT_BYTES,
    after: (delayMs, callback) => clock.after(delayMs, callback),
    nextTurn,
  };
}
