// One client's socket. Its requests run one at a time, in order; one that is answered at once costs no promise.
import type { Duplex } from "node:stream";
import { readInt32 } from "../../base/decode.ts";
import { andThen, type MaybePromise, mustYield, nextTurn } from "../../base/pace.ts";
import type { Reply, Request } from "../../base/request.ts";
import { firstName } from "../../base/values.ts";
import type { Connection } from "../../commands/connection.ts";
import { agreeCompressors, compress, compressorOf, decompress } from "./compression.ts";
import {
  BrokenStream,
  Flag,
  Framer,
  HELLO_NAMES,
  ID_OFFSET,
  MAX_MESSAGE_BYTES,
  MAX_UNAUTHENTICATED_MESSAGE_BYTES,
  OPERATION_OFFSET,
  OpCode,
} from "./protocol.ts";
import { encodeReply, failureReply, type ReplyHeader } from "./replies.ts";
import { readFlags, readLegacyQuery, readMessage } from "./requests.ts";

/** While a request runs, reading goes on up to here, so that a client's leaving is noticed. */
const READ_AHEAD_BYTES = 256 * 1024;

export type CommandRunner = Pick<Connection, "run" | "close" | "isUnauthenticated">;

/** A request's message, and the replies to it. */
interface Exchange {
  answers: number;
  readonly isLegacy: boolean;
  readonly flags: number;
  readonly compressor: number | undefined;
}

function withCompressors({ body }: Request, reply: Reply): Reply {
  const offered = body.get("compression");
  if (!Array.isArray(offered) || !HELLO_NAMES.has(firstName(body))) return reply;
  const agreed = agreeCompressors(offered);
  return agreed.length === 0 ? reply : { body: new Map(reply.body).set("compression", agreed) };
}

/** Returns the request that a client which allows a stream of replies would send next, if any. */
function followUp(request: Request, reply: Reply): Request | undefined {
  const name = firstName(request.body);
  if (name === "getMore") return reply.cursor?.id ? request : undefined;
  const version = reply.body.get("topologyVersion");
  if (!HELLO_NAMES.has(name) || !request.body.has("maxAwaitTimeMS") || version === undefined) return undefined;
  return { ...request, body: new Map(request.body).set("topologyVersion", version) };
}

export class Conversation {
  private readonly framer = new Framer();
  private lastReplyId = 0;
  private isBusy = false;
  private owesReply = false;
  private hasClientLeft = false;
  private isClosed = false;

  constructor(
    private readonly socket: Duplex,
    private readonly connection: CommandRunner,
    private readonly onClose: () => void,
  ) {
    socket.on("data", (chunk: Buffer) => this.receive(chunk));
    socket.on("error", () => socket.destroy());
    socket.on("close", () => {
      this.hasClientLeft = true;
      // Unacknowledged writes that have arrived still run.
      if (!this.isBusy || this.owesReply) this.close();
    });
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.socket.destroy();
    this.connection.close();
    this.onClose();
  }

  private get maxMessageBytes(): number {
    return this.connection.isUnauthenticated ? MAX_UNAUTHENTICATED_MESSAGE_BYTES : MAX_MESSAGE_BYTES;
  }

  private receive(chunk: Buffer): void {
    this.framer.add(chunk);
    if (!this.isBusy) this.work();
    else if (this.framer.bufferedBytes > READ_AHEAD_BYTES) this.socket.pause();
  }

  private work(): void {
    try {
      while (!this.isClosed) {
        const message = this.framer.next(this.maxMessageBytes);
        if (!message) break;
        const pending = this.serve(message) ?? (this.framer.bufferedBytes > 0 && mustYield() ? nextTurn() : undefined);
        if (pending) {
          this.resumeAfter(pending);
          return;
        }
      }
      if (this.hasClientLeft) this.close();
      else if (this.socket.isPaused()) this.socket.resume();
    } catch {
      this.close();
    }
  }

  private resumeAfter(pending: Promise<unknown>): void {
    this.isBusy = true;
    pending.then(
      () => {
        this.isBusy = false;
        this.work();
      },
      () => this.close(),
    );
  }

  private serve(message: Buffer, compressor?: number): MaybePromise<undefined> {
    const operation = readInt32(message, OPERATION_OFFSET);
    if (operation === OpCode.compressed && compressor === undefined) {
      return andThen(decompress(message, this.maxMessageBytes), (inner) => this.serve(inner, compressorOf(message)));
    }
    const isLegacy = operation === OpCode.query;
    if (!isLegacy && operation !== OpCode.message) throw new BrokenStream(`The unknown operation ${operation}`);
    const flags = isLegacy ? 0 : readFlags(message);
    const exchange: Exchange = { answers: readInt32(message, ID_OFFSET), isLegacy, flags, compressor };
    this.owesReply = !(flags & Flag.moreToCome);
    if (this.isClosed || (this.owesReply && this.hasClientLeft)) throw new BrokenStream("The client has left");
    let request: MaybePromise<Request>;
    try {
      request = isLegacy ? readLegacyQuery(message) : readMessage(message, flags);
    } catch (error) {
      return this.send(exchange, failureReply(error));
    }
    if (!(request instanceof Promise)) return this.answer(exchange, request);
    return request.then(
      (read) => (this.isClosed ? undefined : this.answer(exchange, read)),
      (error) => this.send(exchange, failureReply(error)),
    );
  }

  private answer(exchange: Exchange, request: Request): MaybePromise<undefined> {
    if (this.owesReply && exchange.flags & Flag.exhaustAllowed) return this.stream(exchange, request);
    return andThen(this.run(request), (reply) => this.send(exchange, reply));
  }

  private run(request: Request): MaybePromise<Reply> {
    try {
      const result = this.connection.run(request);
      if (result instanceof Promise) return result.then((reply) => withCompressors(request, reply), failureReply);
      return withCompressors(request, result);
    } catch (error) {
      return failureReply(error);
    }
  }

  private async stream(exchange: Exchange, first: Request): Promise<undefined> {
    for (let request: Request | undefined = first; request && !this.isClosed; ) {
      // The command table may keep or change the body that it is given.
      const reply: Reply = await this.run({ ...request, body: new Map(request.body) });
      request = followUp(request, reply);
      await this.send(exchange, reply, request !== undefined);
      exchange.answers = this.lastReplyId;
      if (request) await nextTurn();
    }
  }

  private send(exchange: Exchange, reply: Reply, hasMore = false): MaybePromise<undefined> {
    if (!this.owesReply) return undefined;
    const { answers, isLegacy, compressor } = exchange;
    this.lastReplyId = (this.lastReplyId + 1) & 0x7fffffff;
    const flags = (exchange.flags & Flag.checksum) | (hasMore ? Flag.moreToCome : 0);
    const header: ReplyHeader = { id: this.lastReplyId, answers, isLegacy, flags };
    let message: Buffer;
    try {
      message = encodeReply(header, reply);
    } catch (error) {
      if (hasMore) throw error;
      message = encodeReply(header, failureReply(error));
    }
    if (compressor === undefined) return this.write(message);
    return andThen(compress(message, compressor), (compressed) => this.write(compressed));
  }

  /** Waits while the client is behind in reading. */
  private write(message: Buffer): MaybePromise<undefined> {
    const { socket } = this;
    if (!socket.writable) throw new BrokenStream("The client has left");
    if (socket.write(message) || socket.writableLength === 0) return undefined;
    return new Promise((resolve) => {
      const done = (): void => {
        socket.off("drain", done).off("close", done);
        resolve(undefined);
      };
      socket.on("drain", done).on("close", done);
    });
  }
}
