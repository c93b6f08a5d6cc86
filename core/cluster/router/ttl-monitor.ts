// The TTL monitor. It deletes as a client would, on each shard's primary, and has a timer only while a TTL index
// exists.

import type { Timer } from "../../base/clock.ts";
import { toDatabaseError } from "../../base/errors.ts";
import type { Logger } from "../../base/log.ts";
import { release } from "../../base/pace.ts";
import { DateTime, type Doc, doc, isNumeric, isTruthy, toNumber } from "../../base/values.ts";
import { parseDeleteStatement } from "../../query/query.ts";
import type { Shard } from "../../replication/shard.ts";
import type { Operation } from "./operation.ts";
import type { Router } from "./router.ts";
import { sendRequest } from "./shard-request.ts";
import { SIMPLE_COLLATION } from "./views.ts";

const CONTEXT = "TTLMonitor";

interface TtlIndex {
  readonly ns: string;
  readonly spec: Doc;
}

async function ttlIndexesOf(shard: Shard): Promise<TtlIndex[]> {
  const infos = await shard.send({ kind: "listCollections" });
  return infos.flatMap(({ ns, indexes }) => indexes.filter(expires).map((spec) => ({ ns, spec })));
}

/** As in MongoDB, the option means nothing on a hashed, text or geospatial index. */
function expires(spec: Doc): boolean {
  const [direction, ...others] = (spec.get("key") as Doc).values();
  return isNumeric(spec.get("expireAfterSeconds")) && isNumeric(direction) && others.length === 0;
}

export class TtlMonitor {
  /** `serverStatus` shows these two figures. */
  passes = 0;
  deletedDocuments = 0;
  private timer: Timer | undefined;
  /** The round rises with each call of `schedule`, so that only the latest call sets the timer. */
  private round = 0;
  private isSweeping = false;
  private isClosed = false;

  constructor(
    private readonly router: Router,
    private readonly logger: Logger,
  ) {}

  /** Follows a new TTL index. It does not put off a pass that is due. */
  async notice(): Promise<void> {
    if (!this.timer) await this.schedule();
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
  }

  /** Starts the interval anew, unless there is no TTL index. A pass that is running does so when it ends. */
  async schedule(): Promise<void> {
    if (this.isSweeping || this.isClosed) return;
    const round = ++this.round;
    const intervals = await Promise.all(this.shards().map((shard) => this.intervalOf(shard)));
    if (round !== this.round || this.isSweeping || this.isClosed) return;
    const seconds = Math.min(...intervals);
    this.timer?.cancel();
    this.timer = seconds === Infinity ? undefined : this.router.clock.after(seconds * 1000, () => this.startPass());
  }

  private shards(): Shard[] {
    return [...this.router.topology.shards, this.router.topology.configShard];
  }

  /** Returns seconds. An open transaction may yet commit an index, and a shard without a primary may have one. */
  private async intervalOf(shard: Shard): Promise<number> {
    try {
      if (this.router.gates.holds.size === 0 && (await ttlIndexesOf(shard)).length === 0) return Infinity;
      return (await shard.send({ kind: "getParameters" })).get("ttlMonitorSleepSecs") as number;
    } catch {
      return 1;
    }
  }

  private startPass(): void {
    const { operations } = this.router;
    const operation = operations.start({ db: "admin", body: doc({ [CONTEXT]: 1 }) });
    this.timer = undefined;
    this.isSweeping = true;
    const reschedule = (): Promise<void> => {
      this.isSweeping = false;
      return this.schedule();
    };
    release(() => operations.track(operation, this.sweep(operation)).then(reschedule, reschedule));
  }

  private async sweep(operation: Operation): Promise<void> {
    let hasRun = false;
    for (const shard of this.shards()) {
      await this.logFailure({ shard: shard.name }, async () => {
        const indexes = await ttlIndexesOf(shard);
        if (indexes.length === 0 || !(await shard.send({ kind: "getParameters" })).get("ttlMonitorEnabled")) return;
        hasRun = true;
        for (const index of indexes) {
          await this.logFailure({ namespace: index.ns }, () => this.deleteExpired(operation, shard, index));
        }
      });
    }
    if (hasRun) this.passes++;
  }

  /** Runs the work and logs its failure. The next pass tries it again. */
  private async logFailure(subject: Record<string, string>, work: () => Promise<void>): Promise<void> {
    try {
      if (!this.isClosed) await work();
    } catch (cause) {
      const attributes = { ...subject, error: toDatabaseError(cause).message };
      if (!this.isClosed) this.logger.warn("INDEX", 5400703, "Error running TTL job", attributes, CONTEXT);
    }
  }

  /** A comparison with a date matches only dates, and an array by any of its own. */
  private async deleteExpired(operation: Operation, shard: Shard, { ns, spec }: TtlIndex): Promise<void> {
    const { router } = this;
    const [path] = (spec.get("key") as Doc).keys();
    const limit = new DateTime(router.clock.now() - toNumber(spec.get("expireAfterSeconds") as number) * 1000);
    const expired: Doc = new Map([[path, doc({ $lte: limit })]]);
    const partial = spec.get("partialFilterExpression");
    const statement = parseDeleteStatement({
      filter: partial ? doc({ $and: [expired, partial] }) : expired,
      hint: isTruthy(spec.get("hidden")) ? undefined : (spec.get("name") as string),
      collation: (spec.get("collation") as Doc | undefined) ?? SIMPLE_COLLATION,
      multi: true,
    });
    const result = await router.gates.pass(operation, ns, (write) => {
      write.shards = [shard];
      const route = router.route(operation, ns);
      return route.shards.includes(shard) ? sendRequest("delete", operation, route, shard, statement) : undefined;
    });
    const numDeleted = result?.matched ?? 0;
    this.deletedDocuments += numDeleted;
    const attributes = { namespace: ns, index: spec.get("name"), numDeleted };
    this.logger.debug("INDEX", 5479200, "Deleted expired documents using index", attributes, CONTEXT);
  }
}
