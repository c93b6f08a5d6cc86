// TLS, under mongod's options. One port may take both kinds of client, and tells them apart by their first bytes.
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import type { Server, TLSSocket, TlsOptions as TlsServerOptions } from "node:tls";
import { readInt32 } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { lazy } from "../../base/lazy.ts";
import { readOptionFile } from "./option-values.ts";
import { MESSAGE_HEADER_BYTES, OPERATION_OFFSET, OpCode } from "./protocol.ts";

export interface TlsOptions {
  /** `allowTLS` and `preferTLS` also admit clients without TLS. The default is `disabled`. */
  readonly tlsMode?: "disabled" | "allowTLS" | "preferTLS" | "requireTLS";
  /** A PEM file with the server's certificate, any chain, and its private key. */
  readonly tlsCertificateKeyFile?: string;
  readonly tlsCertificateKeyFilePassword?: string;
  /** With this, a client must show a certificate that one of the file's authorities signed. */
  readonly tlsCAFile?: string;
  /** A PEM file with the authorities' lists of revoked certificates. */
  readonly tlsCRLFile?: string;
  /** A client may show no certificate. One that it does show must still be valid. */
  readonly tlsAllowConnectionsWithoutCertificates?: boolean;
}

const MODES = ["disabled", "allowTLS", "preferTLS", "requireTLS"];
const HANDSHAKE_RECORD = 0x16;
const OPERATIONS: readonly number[] = Object.values(OpCode);

const tls = lazy((): typeof import("node:tls") => process.getBuiltinModule("node:tls"));

function pemBlocks(option: string, path: string | undefined, label: string): string[] | undefined {
  if (path === undefined) return undefined;
  const blocks = readOptionFile(option, path).match(
    new RegExp(`-----BEGIN ${label}-----[^-]+-----END ${label}-----`, "g"),
  );
  return blocks ?? fail("BadValue", `The ${option} ${path} has no ${label} in PEM form`);
}

function serverOptions(options: TlsOptions): TlsServerOptions {
  const { tlsCertificateKeyFile: path, tlsCAFile, tlsCRLFile } = options;
  if (path === undefined) fail("BadValue", `The tlsMode ${options.tlsMode} needs a tlsCertificateKeyFile`);
  if (tlsCRLFile !== undefined && tlsCAFile === undefined) fail("BadValue", "tlsCRLFile needs a tlsCAFile");
  const pem = readOptionFile("tlsCertificateKeyFile", path);
  return {
    cert: pem,
    key: pem,
    passphrase: options.tlsCertificateKeyFilePassword,
    ca: pemBlocks("tlsCAFile", tlsCAFile, "CERTIFICATE"),
    crl: pemBlocks("tlsCRLFile", tlsCRLFile, "X509 CRL"),
    minVersion: "TLSv1.2",
    requestCert: tlsCAFile !== undefined,
    rejectUnauthorized: tlsCAFile !== undefined && !options.tlsAllowConnectionsWithoutCertificates,
  };
}

function makeServer(options: TlsServerOptions): Server {
  try {
    return tls().createServer(options);
  } catch (cause) {
    const advice = "tlsCertificateKeyFile must hold a certificate and its key, and an encrypted key needs its password";
    return fail("BadValue", `Cannot use the TLS files (${(cause as Error).message}): ${advice}`, { cause });
  }
}

/** A plain message's length may also start with TLS's first byte, but a known operation follows it. */
function startsTls(header: Buffer): boolean {
  return header[0] === HANDSHAKE_RECORD && !OPERATIONS.includes(readInt32(header, OPERATION_OFFSET));
}

/** Passes the socket's first bytes to the callback, and leaves them to be read again. */
function peek(socket: Socket, onHeader: (header: Buffer) => void): void {
  const header: Buffer | null = socket.read(MESSAGE_HEADER_BYTES);
  if (header === null) socket.once("readable", () => peek(socket, onHeader));
  else if (header.length < MESSAGE_HEADER_BYTES) socket.destroy();
  else {
    socket.unshift(header);
    onHeader(header);
  }
}

export class TlsGate {
  private readonly server: Server;
  private readonly waiting = new WeakMap<Socket, (stream: Duplex) => void>();

  constructor(
    readonly isRequired: boolean,
    private readonly options: TlsServerOptions,
  ) {
    this.server = makeServer(options).on("secureConnection", (stream) => this.finish(stream));
  }

  /** Calls back with the client's stream, unless the client is turned away. */
  accept(socket: Socket, onReady: (stream: Duplex) => void): void {
    peek(socket, (header) => {
      if (startsTls(header)) {
        this.waiting.set(socket, onReady);
        this.server.emit("connection", socket);
      } else if (this.isRequired) socket.destroy();
      else onReady(socket);
    });
  }

  private finish(stream: TLSSocket): void {
    // Node has no public way from a secured stream to the socket under it.
    const onReady = this.waiting.get((stream as TLSSocket & { _parent: Socket })._parent);
    const isTrusted = stream.getPeerX509Certificate() ? stream.authorized : !this.options.rejectUnauthorized;
    if (onReady && isTrusted) onReady(stream);
    else stream.destroy();
  }
}

export function readTlsOptions(options: TlsOptions): TlsGate | undefined {
  const { tlsMode = "disabled" } = options;
  if (!MODES.includes(tlsMode)) fail("BadValue", `The tlsMode must be one of ${MODES.join(", ")}, not '${tlsMode}'`);
  if (tlsMode === "disabled") {
    const [idle] = Object.entries(options).find(([name, value]) => /^tls(?!Mode$)/.test(name) && value) ?? [];
    return idle ? fail("BadValue", `${idle} needs a tlsMode other than disabled`) : undefined;
  }
  return new TlsGate(tlsMode === "requireTLS", serverOptions(options));
}
