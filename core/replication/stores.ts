// Opens the stores of one thread, on one engine.
import { MemoryDisk } from "../../bindings/disk/memory.ts";
import { DurableStore, type Schedule } from "../../bindings/durable-store.ts";
import { Engine } from "../../bindings/engine.ts";
import { Store } from "../../bindings/store.ts";
import type { StoreLocation } from "../../bindings/store-files.ts";
import type { Clock } from "../base/clock.ts";
import { ClusterTime } from "../base/cluster-time.ts";
import { nextTurn } from "../base/pace.ts";
import type { Doc } from "../base/values.ts";
import type { MemberOptions } from "../shard/member.ts";
import { Parameters, type ParameterValues } from "../shard/parameters.ts";

export interface StoresOptions {
  readonly cacheBytes: number;
  readonly clock: Clock;
  /** What each member's server parameters start as. */
  readonly parameters: Doc | undefined;
}

/** Recovery replays up to twice this much. */
const CHECKPOINT_BYTES = 128 * 2 ** 20;

export class Stores {
  readonly engine: Engine;
  readonly clusterTime: ClusterTime;
  private lastId = 0;

  constructor(private readonly options: StoresOptions) {
    this.engine = new Engine(options.cacheBytes);
    this.clusterTime = new ClusterTime(options.clock);
  }

  /** All that a member needs. Without a location its store is in memory. */
  async open(location: StoreLocation | undefined): Promise<MemberOptions> {
    const { engine, clusterTime } = this;
    const { clock } = this.options;
    const parameters = new Parameters(this.options.parameters);
    const store = location
      ? await DurableStore.open(engine, location, scheduleOf(clock, parameters.values))
      : new Store(engine, new MemoryDisk().open("/memory", "create"));
    return { store, clock, clusterTime, parameters, nextId: () => ++this.lastId };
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
