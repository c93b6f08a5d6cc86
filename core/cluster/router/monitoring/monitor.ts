// What decides which commands are logged and profiled.
import type { Clock } from "../../../base/clock.ts";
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
const OFF: Profiling = { level: 0 };

export class Monitor {
  /** This is true while the log or the profiler may want commands that are quicker than `slowMs`. */
  isWatching = false;
  sampleRate = 1;
  readonly usage = new Usage();
  /** This counts the commands other than reads and writes on each member's own port, by its source in the log. */
  readonly portCommands = new Map<string, number>();
  readonly logger: Logger;
  readonly startedMs: number;
  /** The keys are "shard/database". The router's own settings have an empty shard. */
  private readonly profiling = new Map<string, Profiling>();

  constructor(
    readonly logs: LogBook,
    clock: Clock,
    public slowMs = DEFAULT_SLOW_MS,
  ) {
    this.startedMs = clock.now();
    this.logger = logs.logger(ROUTER_SOURCE);
    this.review();
  }

  /** Returns the log of the port that a client came by. */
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

  /** Updates `isWatching` after a change to the log's levels. */
  review(): void {
    this.isWatching = this.profiling.size > 0 || [...this.logs.verbosity.values()].some((level) => level > 0);
  }
}

export function logSourceOf({ shard, id }: MemberName): string {
  return storeName(shard, id);
}
