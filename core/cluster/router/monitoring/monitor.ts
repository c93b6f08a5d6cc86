// What decides which commands are logged and profiled.
import type { Clock, Timer } from "../../../base/clock.ts";
import { type LogBook, type Logger, ROUTER_SOURCE } from "../../../base/log.ts";
import type { Doc } from "../../../base/values.ts";
import type { Filter } from "../../../query/filter/filter.ts";
import { storeName } from "../../../shard/stores/directory.ts";
import type { MemberName } from "../../config/topology.ts";
import { Usage } from "./usage.ts";

export interface Profiling {
  readonly level: number;
  /** A filter decides what is profiled, in place of `slowMs` and `sampleRate`. */
  readonly filter?: { readonly spec: Doc; readonly compiled: Filter };
}

const DEFAULT_SLOW_MS = 100;
/** mongotop asks again well within this time. */
const TOP_WATCH_MS = 120_000;
const OFF: Profiling = { level: 0 };

export class Monitor {
  /**
   * Whether every command must be timed and reported. While it is false, only one that takes `slowMs` is of interest,
   * so a path that is known to be quick may just add to the router's counters.
   */
  isWatching = false;
  sampleRate = 1;
  readonly usage = new Usage();
  /** How many commands other than reads and writes have come by each member's own port, by its source in the log. */
  readonly portCommands = new Map<string, number>();
  readonly logger: Logger;
  readonly startedMs: number;
  /** The keys are "shard/database". The router's own settings have an empty shard. */
  private readonly profiling = new Map<string, Profiling>();
  private topWatch: Timer | undefined;

  constructor(
    readonly logs: LogBook,
    private readonly clock: Clock,
    public slowMs = DEFAULT_SLOW_MS,
  ) {
    this.startedMs = clock.now();
    this.logger = logs.logger(ROUTER_SOURCE);
    this.review();
  }

  /** The log of the port that a client came by. */
  loggerOf(member: MemberName | undefined): Logger {
    return member ? this.logs.logger(logSourceOf(member)) : this.logger;
  }

  rotateLog(): void {
    this.logs.rotate();
    this.logger.info("CONTROL", 23166, "Log rotation initiated");
  }

  profilingOf(shard: string | undefined, db: string): Profiling {
    return this.profiling.get(`${shard ?? ""}/${db}`) ?? OFF;
  }

  setProfiling(shard: string | undefined, db: string, profiling: Profiling): void {
    if (profiling.level > 0 || profiling.filter) this.profiling.set(`${shard ?? ""}/${db}`, profiling);
    else this.profiling.delete(`${shard ?? ""}/${db}`);
    this.review();
  }

  /** Has every command timed for a while, so that the next `top` leaves none out. */
  watchForTop(): void {
    this.topWatch?.cancel();
    this.topWatch = this.clock.after(TOP_WATCH_MS, () => {
      this.topWatch = undefined;
      this.review();
    });
    this.review();
  }

  /** Follows each change to `slowMs` or to the log's levels. */
  review(): void {
    const logsAll = this.slowMs < DEFAULT_SLOW_MS || [...this.logs.verbosity.values()].some((level) => level > 0);
    this.isWatching = logsAll || this.profiling.size > 0 || this.topWatch !== undefined;
  }

  close(): void {
    this.topWatch?.cancel();
  }
}

export function logSourceOf({ shard, id }: MemberName): string {
  return storeName(shard, id);
}
