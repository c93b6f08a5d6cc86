// Accepts clients. An Acceptor holds one port on each of its addresses, and any Unix sockets. All acceptors of a
// listener share one Admission, which decides how many clients get in, over what, and whether they must log in.
import { once } from "node:events";
import { chmodSync, lstatSync, rmSync } from "node:fs";
import {
  type AddressInfo,
  createConnection,
  createServer,
  isIPv4,
  type ListenOptions,
  type Server,
  type Socket,
} from "node:net";
import { isAbsolute } from "node:path";
import type { Duplex } from "node:stream";
import { hasSystemCode } from "../../../bindings/host/system-error.ts";
import { systemClock } from "../../base/clock.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import type { AccessPolicy } from "../../cluster/router/client.ts";
import type { ConnectOptions } from "../service.ts";
import { type CommandRunner, Conversation } from "./conversation.ts";
import { isLoopback, type ListenSettings } from "./listen-options.ts";

const KEEP_ALIVE_MS = 120_000;

const ADVICE = new Map([
  ["EADDRINUSE", "the port is in use. Choose another, or 0 for any free one"],
  ["EACCES", "the port needs privileges. Choose one above 1023"],
  ["EADDRNOTAVAIL", "this machine has no such address"],
]);

export function formatAddress(host: string, port: number | undefined): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

function cannotListen(place: string, cause: NodeJS.ErrnoException): DatabaseError {
  const advice = isAbsolute(place) ? undefined : ADVICE.get(cause.code ?? "");
  return new DatabaseError("OperationFailed", `Cannot listen on ${place}: ${advice ?? cause.message}`, { cause });
}

/** Returns whether the path is a socket that a killed server left behind. */
async function isAbandoned(path: string): Promise<boolean> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return false;
  const probe = createConnection(path);
  return once(probe, "connect")
    .then(
      () => false,
      (error: unknown) => hasSystemCode(error, "ECONNREFUSED"),
    )
    .finally(() => probe.destroy());
}

export class Acceptor {
  private readonly servers: Server[] = [];
  private readonly sockets = new Set<Socket>();
  private readonly conversations = new Set<Conversation>();

  constructor(
    private readonly admission: Admission,
    private readonly connect: (options: ConnectOptions) => CommandRunner,
  ) {}

  /** Takes one port on all the addresses, and returns its number. */
  async listen(addresses: readonly string[], wanted: number): Promise<number> {
    // Otherwise `::` takes the port of IPv4 as well.
    const ipv6Only = addresses.some((address) => isIPv4(address));
    let port = wanted;
    try {
      for (const host of addresses) {
        const server = await this.bind({ host, port, ipv6Only: ipv6Only && !isIPv4(host) }, formatAddress(host, port));
        ({ port } = server.address() as AddressInfo);
      }
    } catch (error) {
      await this.close();
      throw error;
    }
    return port;
  }

  async listenOnPath(path: string): Promise<void> {
    if (await isAbandoned(path)) rmSync(path);
    await this.bind({ path }, path);
    chmodSync(path, 0o700);
  }

  async close(): Promise<void> {
    const closing = this.servers.splice(0).map((server) => new Promise((resolve) => server.close(resolve)));
    for (const conversation of this.conversations) conversation.close();
    for (const socket of this.sockets) socket.destroy();
    await Promise.all(closing);
  }

  private bind(options: ListenOptions, place: string): Promise<Server> {
    const settings = { noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
    const server = createServer(settings, (socket) => this.accept(socket, options.path !== undefined));
    return new Promise((resolve, reject) => {
      // The handler stays, since a later failure to accept one client must not end the process.
      server.on("error", (cause) => reject(cannotListen(place, cause)));
      server.listen({ ...options, exclusive: true }, () => {
        this.servers.push(server);
        resolve(server);
      });
    });
  }

  private accept(socket: Socket, isUnix: boolean): void {
    this.sockets.add(socket);
    socket.on("error", () => socket.destroy()).on("close", () => this.sockets.delete(socket));
    const address = socket.remoteAddress ?? "unknown";
    const client = isUnix ? "anonymous unix socket" : formatAddress(address, socket.remotePort);
    const policy = this.admission.policyFor(isUnix || isLoopback(address));
    this.admission.admit(socket, (stream, refusal) => {
      try {
        const runner = refusal ?? this.connect({ client, policy, traffic: socket });
        const conversation: Conversation = new Conversation(stream, runner, () =>
          this.conversations.delete(conversation),
        );
        this.conversations.add(conversation);
      } catch {
        // The cluster is closing, or this member has been removed.
        stream.destroy();
      }
    });
  }
}

const HANDSHAKE_MS = 30_000;
/** A few clients past the limit are kept for a moment, so that they can be told why they are refused. */
const MAX_REFUSALS = 32;
const REFUSAL_MS = 2000;

export class Admission {
  private readonly counts = { admitted: 0, refused: 0 };
  private readonly refusal: CommandRunner;

  constructor(private readonly settings: ListenSettings) {
    const reason = `The server has reached its limit of ${settings.maxConns} connections (maxConns)`;
    this.refusal = { isUnauthenticated: true, run: () => fail("OperationFailed", reason), close: () => {} };
  }

  policyFor(isLocal: boolean): AccessPolicy | undefined {
    const { auth, key } = this.settings;
    return auth ? { isLocal, key } : undefined;
  }

  /** Calls back with the client's stream and, if the client is one too many, the stand-in that refuses its commands. */
  admit(socket: Socket, converse: (stream: Duplex, refusal: CommandRunner | undefined) => void): void {
    const { counts, settings } = this;
    const kind = counts.admitted < settings.maxConns ? "admitted" : "refused";
    if (kind === "refused" && counts.refused >= MAX_REFUSALS) {
      socket.destroy();
      return;
    }
    counts[kind]++;
    // This is real time, since it is the network that is waited for.
    const deadline = systemClock.after(kind === "admitted" ? HANDSHAKE_MS : REFUSAL_MS, () => socket.destroy());
    socket.once("close", () => {
      counts[kind]--;
      deadline.cancel();
    });
    const start = (stream: Duplex): void => {
      if (kind === "admitted") deadline.cancel();
      converse(stream, kind === "admitted" ? undefined : this.refusal);
    };
    if (settings.tls) settings.tls.accept(socket, start);
    else start(socket);
  }
}
