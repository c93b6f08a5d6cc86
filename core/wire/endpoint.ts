// One listening socket, and its clients. This is the only file that knows the transport.
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";
import { DatabaseError } from "../base/errors.ts";
import type { Connection } from "../commands/service.ts";
import { Conversation } from "./conversation.ts";

const KEEP_ALIVE_MS = 120_000;

const ADVICE = new Map([
  ["EADDRINUSE", "the port is in use. Choose another, or 0 for any free one"],
  ["EACCES", "the port needs privileges. Choose one above 1023"],
  ["EADDRNOTAVAIL", "this machine has no such address"],
  ["ENOTFOUND", "the host is unknown"],
]);

export function formatAddress(host: string, port: number | undefined): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

export class Endpoint {
  private readonly conversations = new Set<Conversation>();
  private readonly server: Server;

  constructor(private readonly connect: (client: string) => Connection) {
    const options = { noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
    this.server = createServer(options, (socket) => this.accept(socket));
  }

  listen(host: string, port: number): Promise<AddressInfo> {
    return new Promise((resolve, reject) => {
      // The handler stays, since a later failure to accept one client must not end the process.
      this.server.on("error", (cause: NodeJS.ErrnoException) => {
        const reason = ADVICE.get(cause.code ?? "") ?? cause.message;
        reject(
          new DatabaseError("OperationFailed", `Cannot listen on ${formatAddress(host, port)}: ${reason}`, { cause }),
        );
      });
      this.server.listen({ host, port, exclusive: true }, () => resolve(this.server.address() as AddressInfo));
    });
  }

  close(): Promise<void> {
    const closed = new Promise<void>((resolve) => this.server.close(() => resolve()));
    for (const conversation of this.conversations) conversation.close();
    return closed;
  }

  private accept(socket: Socket): void {
    try {
      const connection = this.connect(formatAddress(socket.remoteAddress ?? "unknown", socket.remotePort));
      const conversation: Conversation = new Conversation(socket, connection, () =>
        this.conversations.delete(conversation),
      );
      this.conversations.add(conversation);
    } catch {
      // The cluster is closing, or this member has been removed.
      socket.destroy();
    }
  }
}
