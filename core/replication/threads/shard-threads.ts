// Runs shards on worker threads, and gives the router stand-ins for them. Requests reach a thread in the order in which
// they were sent.
import { dirname, join } from "node:path";
import { Worker } from "node:worker_threads";
import { resumptions } from "../../base/call-queue.ts";
import { DatabaseError } from "../../base/errors.ts";
import type { LogBook } from "../../base/log.ts";
import { release } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import type { ClusterImage, FreezeRequest, ImagePurpose, Pieces } from "../image.ts";
import type { ReplyTo, RequestKind, Shard, ShardRequest } from "../shard.ts";
import type { Posting, Report, ThreadCalls, ThreadRequest, ThreadSetup } from "./messages.ts";
import { pack, unpack } from "./parcel.ts";

export interface ThreadOptions extends Omit<ThreadSetup, "parameters"> {
  readonly parameters: Doc | undefined;
  readonly logs: LogBook | undefined;
}

interface Pending {
  resolve(result: unknown): void;
  reject(error: unknown): void;
  /** The process must stay alive while a caller awaits the reply. */
  readonly isAwaited: boolean;
}

/** A thread needs a file of its own, so this works only where the package is installed, not from a bundle alone. */
function workerFile(): string {
  const manifest = ["shardlite", "package.json"].join("/");
  return join(dirname(require.resolve(manifest)), "dist", "worker.cjs");
}

/** Does for the shards of one worker what LocalShards does for those of this thread. */
export class ShardThread {
  private readonly worker: Worker;
  private readonly pending = new Map<number, Pending>();
  readonly shardNames = new Set<string>();
  private awaitedCount = 0;
  private lastId = 0;
  private lastImage = 0;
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

  async open(name: string, members: number): Promise<Shard> {
    this.shardNames.add(name);
    await this.ask({ kind: "open", name, members });
    return { name, send: <K extends RequestKind>(request: ShardRequest<K>) => this.post<ReplyTo<K>>(name, request) };
  }

  async closeShard(name: string): Promise<void> {
    this.shardNames.delete(name);
    await this.ask({ kind: "closeShard", name });
  }

  freeze<P extends ImagePurpose>(request: FreezeRequest<P>): ClusterImage<Pieces[P]> {
    const image = ++this.lastImage;
    const frozen = this.ask({ kind: "freeze", image, ...request });
    const next = (): Promise<Pieces[ImagePurpose] | undefined> => this.ask({ kind: "nextPiece", image });
    async function* pieces(): AsyncGenerator<Pieces[P]> {
      await frozen;
      for (let piece = await next(); piece; piece = await next()) yield piece as Pieces[P];
    }
    // A failure shows in the pieces.
    release(() => frozen);
    return { pieces: pieces(), release: () => release(() => this.ask({ kind: "releaseImage", image })) };
  }

  async close(): Promise<void> {
    try {
      if (!this.death) await this.ask({ kind: "close" });
    } finally {
      await this.worker.terminate();
    }
  }

  ask<K extends keyof ThreadCalls>(request: ThreadRequest<K>): Promise<ThreadCalls[K]["reply"]> {
    return this.post(undefined, request);
  }

  private post<Reply>(shard: string | undefined, request: { readonly kind: string }): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.death) throw this.death;
      const transfers: ArrayBuffer[] = [];
      const id = ++this.lastId;
      this.worker.postMessage([id, shard, pack(request, transfers)] satisfies Posting, transfers);
      // The router watches for changes to a set all the time.
      const isAwaited = request.kind !== "awaitSetChange";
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
    const names = [...this.shardNames].join(", ");
    const advice = "Acknowledged writes are in its files. Reopen the database.";
    const message = `The thread of ${names} has ended: ${cause}. ${advice}`;
    this.death ??= new DatabaseError("InternalError", message);
    for (const { reject } of this.pending.values()) reject(this.death);
    this.pending.clear();
  }
}
