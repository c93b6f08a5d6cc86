// The options of `listen`, checked, and with their files read.
import { lookup } from "node:dns/promises";
import { statSync } from "node:fs";
import { isIP, isIPv4 } from "node:net";
import { resolve } from "node:path";
import { fail, unsupported } from "../../base/errors.ts";
import { readOptionFile } from "./option-values.ts";
import { readTlsOptions, type TlsGate, type TlsOptions } from "./tls.ts";

export interface ListenOptions extends TlsOptions {
  /** 0, the default, is any free port. */
  readonly port?: number;
  /** The addresses to listen on, with commas between; by default 127.0.0.1. An absolute path is a Unix socket. */
  readonly host?: string;
  /** The name under which clients reach the server, as `HOST`, or as `HOST:PORT` where only that port is forwarded. */
  readonly publicAddress?: string;
  /** The path of a Unix socket to listen on as well. */
  readonly unixSocket?: string;
  /** Clients must log in, and may do only what their roles allow. */
  readonly auth?: boolean;
  /** Implies `auth`. The key in this file is the password of the user `__system`, in the database `local`. */
  readonly keyFile?: string;
  /** Without this or `auth`, an address beyond loopback is refused. */
  readonly allowRemoteWithoutAuth?: boolean;
  /** The most connections at one time, on all the ports together. */
  readonly maxConns?: number;
}

export interface PublicAddress {
  readonly host: string;
  readonly port: number | undefined;
}

export interface ListenSettings {
  readonly port: number;
  /** The first address, as it was given. */
  readonly host: string;
  readonly addresses: readonly string[];
  readonly publicAddress: PublicAddress | undefined;
  readonly socketPaths: readonly string[];
  readonly auth: boolean;
  readonly key: string | undefined;
  readonly maxConns: number;
  readonly tls: TlsGate | undefined;
}

export const LOOPBACK = "127.0.0.1";
export const MAX_PORT = 65535;
const DEFAULT_MAX_CONNS = 65536;
/** This is the lowest limit of any system. A longer path would be truncated silently. */
const MAX_SOCKET_PATH_BYTES = 103;
const GROUP_AND_OTHERS = 0o077;

const TYPES: { readonly [Name in keyof ListenOptions]-?: string } = {
  port: "whole number",
  maxConns: "whole number",
  host: "string",
  publicAddress: "string",
  unixSocket: "string",
  auth: "boolean",
  keyFile: "string",
  allowRemoteWithoutAuth: "boolean",
  tlsMode: "string",
  tlsCertificateKeyFile: "string",
  tlsCertificateKeyFilePassword: "string",
  tlsCAFile: "string",
  tlsCRLFile: "string",
  tlsAllowConnectionsWithoutCertificates: "boolean",
};

export function isLoopback(address: string): boolean {
  const plain = address.replace(/^::ffff:/i, "");
  return address === "::1" || (isIPv4(plain) && plain.startsWith("127."));
}

/** The error leaves the value out, since it may be a password. */
function checkTypes(options: ListenOptions): void {
  if (typeof options !== "object" || options === null) fail("BadValue", "listen takes an object, such as { port: 0 }");
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(TYPES, name)) unsupported(`the listen option '${name}'`);
    const expected = TYPES[name as keyof ListenOptions];
    const actual = Number.isInteger(value) ? "whole number" : typeof value;
    if (value !== undefined && actual !== expected) fail("BadValue", `The ${name} must be a ${expected}`);
  }
}

function readKey(path: string): string {
  const key = readOptionFile("keyFile", path).replace(/\s/g, "");
  if (process.platform !== "win32" && statSync(path).mode & GROUP_AND_OTHERS) {
    fail("BadValue", `The permissions of the keyFile ${path} are too open: chmod 600 it`);
  }
  if (/^[A-Za-z0-9+/=]{6,1024}$/.test(key)) return key;
  return fail("BadValue", `The keyFile ${path} must hold one key, of 6 to 1024 base64 characters`);
}

function checkSocketPath(given: string): string {
  if (process.platform === "win32") unsupported("Unix sockets on Windows");
  const path = resolve(given);
  if (given !== "" && Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return path;
  return fail("BadValue", `A Unix socket's path must have 1 to ${MAX_SOCKET_PATH_BYTES} bytes: '${given}'`);
}

function readPublicAddress(given: string): PublicAddress {
  if (isIP(given)) return { host: given.toLowerCase(), port: undefined };
  const [, name, ipv6, digits] = /^(?:([\w.-]+)|\[([\da-f:.]+)\])(?::(\d+))?$/.exec(given.toLowerCase()) ?? [];
  const port = digits === undefined ? undefined : Number(digits);
  if ((name || ipv6) && (port === undefined || (port >= 1 && port <= MAX_PORT))) return { host: name ?? ipv6, port };
  return fail("BadValue", "The publicAddress must be a host, or a host and a port, such as db.example.com:27017");
}

/** A name is looked up once, so that the address that is checked is the one that is bound. */
async function addressOf(host: string): Promise<string> {
  // Node would take an empty host to mean every interface.
  if (host === "") fail("BadValue", "The host must be a name or an IP address");
  if (isIP(host)) return host;
  const found = await lookup(host).catch((cause: unknown) =>
    fail("HostNotFound", `Cannot listen on ${host}: the host is unknown`, { cause }),
  );
  return found.address;
}

export async function readListenOptions(options: ListenOptions): Promise<ListenSettings> {
  checkTypes(options);
  const { port = 0, host = LOOPBACK, unixSocket, keyFile, maxConns = DEFAULT_MAX_CONNS } = options;
  if (port < 0 || port > MAX_PORT)
    fail("BadValue", `The port must be a whole number from 0 to ${MAX_PORT}, not ${port}`);
  if (maxConns < 1) fail("BadValue", `maxConns must be at least 1, not ${maxConns}`);
  if (keyFile !== undefined && options.auth === false) fail("BadValue", "keyFile cannot go with auth: false");
  const places = host.split(",").map((place) => place.trim());
  const paths = places.filter((place) => place.startsWith("/"));
  // Members are reached by a port, so there always is one.
  const hosts = paths.length === places.length ? [LOOPBACK] : places.filter((place) => !paths.includes(place));
  const addresses = [...new Set(await Promise.all(hosts.map(addressOf)))];
  const auth = options.auth ?? keyFile !== undefined;
  const remote = addresses.find((address) => !isLoopback(address));
  if (remote && !auth && !options.allowRemoteWithoutAuth) {
    const advice = "Use --auth, or --allowRemoteWithoutAuth if the network is safe";
    fail("InvalidOptions", `On ${remote}, other machines could read and change everything. ${advice}`);
  }
  return {
    port,
    host: hosts[0],
    addresses,
    publicAddress: options.publicAddress === undefined ? undefined : readPublicAddress(options.publicAddress),
    socketPaths: [...paths, ...(unixSocket === undefined ? [] : [unixSocket])].map(checkSocketPath),
    auth,
    key: keyFile === undefined ? undefined : readKey(keyFile),
    maxConns,
    tls: readTlsOptions(options),
  };
}
