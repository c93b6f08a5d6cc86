// A client that sends exactly the bytes that a test gives it.
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { type Document, deserialize, serialize } from "bson";
import { onTestFinished } from "vitest";
import { Framer } from "../../../core/doors/wire/protocol.ts";

export function int32(...values: number[]): Buffer {
  return Buffer.from(Int32Array.from(values).buffer);
}

export function frame(operation: number, ...parts: Uint8Array[]): Buffer {
  const payload = Buffer.concat(parts);
  return Buffer.concat([int32(16 + payload.length, 7, 0, operation), payload]);
}

export function body(command: Document): Buffer {
  return Buffer.concat([Buffer.of(0), serialize(command)]);
}

export function sequence(name: string, ...documents: Uint8Array[]): Buffer {
  const content = Buffer.concat([Buffer.from(`${name}\0`), ...documents]);
  return Buffer.concat([Buffer.of(1), int32(4 + content.length), content]);
}

export function message(flags: number, ...sections: Uint8Array[]): Buffer {
  return frame(2013, int32(flags), ...sections);
}

export function bodyOf(reply: Buffer): Document {
  const start = reply.readInt32LE(12) === 1 ? 36 : 21;
  return deserialize(reply.subarray(start, start + reply.readInt32LE(start)));
}

export class RawClient {
  private readonly framer = new Framer();
  private readonly chunks: AsyncIterator<Buffer>;

  private constructor(readonly socket: Socket) {
    this.chunks = socket[Symbol.asyncIterator]();
  }

  static async connect(port: number): Promise<RawClient> {
    const socket = connect({ port, host: "127.0.0.1", noDelay: true }).on("error", () => {});
    onTestFinished(() => void socket.destroy());
    await once(socket, "connect");
    return new RawClient(socket);
  }

  /** Throws "closed" if the server hangs up instead. */
  async read(): Promise<Buffer> {
    for (;;) {
      const reply = this.framer.next();
      if (reply) return reply;
      const next = await this.chunks.next().catch(() => undefined);
      if (!next || next.done) throw new Error("closed");
      this.framer.add(next.value);
    }
  }

  ask(bytes: Buffer): Promise<Buffer> {
    this.socket.write(bytes);
    return this.read();
  }
}
