// Runs shards on worker threads, and gives the router stand-ins for them. Calls reach a thread in the order in which
// they were made.
import { dirname, join } from "node:path";
import { Worker } from "node:worker_threads";
import { resumptions } from "../../base/call-queue.ts";
import { DatabaseError } from "../../base/errors.ts";
import type { LogBook } from "../../base/log.ts";
import { release } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import type { ClusterImage, FreezeRequest, Pieces, Purpose } from "../image.ts";
import type { ShardPlace } from "../local-shards.ts";
import type { Shard } from "../shard.ts";
import type { Call, Report, ThreadSetup } from "./messages.ts";
import { pack, unpack } from "./parcel.ts";

export interface ThreadOptions extends Omit<ThreadSetup, "parameters"> {
  readonly parameters: Doc | undefined;
  readonly logs: LogBook | undefined;
}

interface Pending {
  resolve(result: unknown): void;
  reject(error: unknown): void;
  /** Whether a caller is waiting for it, so that the process must stay alive. */
  readonly isAwaited: boolean;
}

/** The router watches for this all the time. */
const STANDING_CALL = "awaitSetChange";

/** A thread needs a file of its own, so this works only where the package is installed, not from a bundle alone. */
function workerFile(): string {
  const manifest = ["shardlite", "package.json"].join("/");
  return join(dirname(require.resolve(manifest)), "dist", "worker.cjs");
}

export class ShardThread implements ShardPlace {
  private readonly worker: Worker;
  private readonly pending = new Map<number, Pending>();
  private readonly standIns = new Map<string, Shard>();
  private awaitedCount = 0;
  private lastId = 0;
  private death: DatabaseError | undefined;

  constructor({ logs, parameters, ...setup }: ThreadOptions) {
    const workerData: ThreadSetup = { ...setup, parameters: pack(parameters, []) };
    this.worker = new Worker(workerFile(), { workerData, execArgv: [], name: "shardlite" });
    this.worker.on("message", (report: Report) =>
      report[0] === "log" ? logs?.add(report[1], report[2]) : this.settle(report),
    );
    this.worker.on("error", (error) => this.die(error.message));
    this.worker.on("exit", (code) => this.die(`it exited with code ${code}`));
    this.worker.unref();
  }

  get shardCount(): number {
    return this.standIns.size;
  }

  has(name: string): boolean {
    return this.standIns.has(name);
  }

  async open(name: string, members: number): Promise<Shard> {
    const standIn = this.standInFor(name);
    this.standIns.set(name, standIn);
    await this.call(undefined, "open", [name, members]);
    return standIn;
  }

  async replicate(name: string): Promise<Shard> {
    await this.call(undefined, "replicate", [name]);
    return this.standIns.get(name) as Shard;
  }

  async resizeCache(bytes: number): Promise<void> {
    await this.call(undefined, "resizeCache", [bytes]);
  }

  async closeShard(name: string): Promise<void> {
    this.standIns.delete(name);
    await this.call(undefined, "closeShard", [name]);
  }

  freeze<P extends Purpose>(request: FreezeRequest<P>): ClusterImage<Pieces[P]> {
    const image = this.call(undefined, "keepImage", [request]);
    const next = async (): Promise<Pieces[P] | undefined> =>
      (await this.call(undefined, "nextPiece", [await image])) as Pieces[P];
    async function* pieces(): AsyncGenerator<Pieces[P]> {
      for (let piece = await next(); piece; piece = await next()) yield piece;
    }
    // A failure shows in the pieces.
    image.catch(() => undefined);
    const releaseImage = (id: unknown): Promise<unknown> => this.call(undefined, "releaseImage", [id]);
    return { pieces: pieces(), release: () => release(() => image.then(releaseImage)) };
  }

  async close(): Promise<void> {
    try {
      if (!this.death) await this.call(undefined, "close", []);
    } finally {
      await this.worker.terminate();
    }
  }

  private standInFor(name: string): Shard {
    const known: Record<string | symbol, unknown> = { name, express: undefined };
    return new Proxy(known, {
      get: (_, method) => {
        if (method in known || typeof method !== "string" || method === "then") return known[method];
        known[method] = (...args: unknown[]): Promise<unknown> => this.call(name, method, args);
        return known[method];
      },
    }) as unknown as Shard;
  }

  private call(shard: string | undefined, method: string, args: unknown[]): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.death) throw this.death;
      const transfers: ArrayBuffer[] = [];
      const id = ++this.lastId;
      this.worker.postMessage([id, shard, method, pack(args, transfers)] satisfies Call, transfers);
      const isAwaited = method !== STANDING_CALL;
      this.pending.set(id, { resolve, reject, isAwaited });
      if (isAwaited && this.awaitedCount++ === 0) this.worker.ref();
    });
  }

  private settle([kind, id, outcome]: Exclude<Report, ["log", string, string]>): void {
    const pending = this.pending.get(id);
    this.pending.delete(id);
    if (pending?.isAwaited && --this.awaitedCount === 0) this.worker.unref();
    const end = kind === "result" ? pending?.resolve : pending?.reject;
    // Node delivers in one turn all the messages that have come, and there may be thousands.
    release(() => resumptions.run(() => end?.(unpack(outcome))));
  }

  private die(cause: string): void {
    const names = [...this.standIns.keys()].join(", ");
    const advice = "Acknowledged writes are in its files. Reopen the database.";
    const message = `The thread of ${names} has ended: ${cause}. ${advice}`;
    this.death ??= new DatabaseError("InternalError", message);
    for (const { reject } of this.pending.values()) reject(this.death);
    this.pending.clear();
  }
}
