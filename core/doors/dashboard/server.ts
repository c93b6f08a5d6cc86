// The dashboard's port: a page, its script and style, and the status that it polls.
//
// Any user of the machine can reach the port. So without a login, values show only under a secret path.

import { randomBytes, timingSafeEqual } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingMessage, type OutgoingHttpHeaders, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { fail, messageOf, unsupported } from "../../base/errors.ts";
import type { Service } from "../service.ts";
import { LOOPBACK, MAX_PORT } from "../wire/listen-options.ts";
import { PAGE_FILES } from "./generated/page.ts";
import { redact, Viewers } from "./viewers.ts";

export interface DashboardOptions {
  /** A port on 127.0.0.1. 0, the default, is any free one. */
  readonly port?: number;
  /** Whether viewers must log in. By default they must once the client has listened with `auth`. */
  readonly auth?: boolean;
}

export interface Dashboard {
  /** The address has a secret path. Without that or a login, the dashboard hides bounds and queries. */
  readonly url: string;
  readonly port: number;
  /** Closes the port. The cluster stays open. */
  close(): Promise<void>;
}

interface Answer {
  readonly code: number;
  readonly body: string;
  readonly type?: string;
  readonly headers?: OutgoingHttpHeaders;
}

const SECRET_BYTES = 16;
/** Another site's name can be made to resolve to loopback. Any port will do, since a tunnel may change it. */
const OWN_HOST = /^(127\.0\.0\.1|localhost|\[::1\])(:\d+)?$/i;
const STATUS_PATH = "/status.json";
const FILES = new Map([
  ["/", { type: "text/html", body: PAGE_FILES["index.html"] }],
  ["/main.js", { type: "text/javascript", body: PAGE_FILES["main.js"] }],
  ["/style.css", { type: "text/css", body: PAGE_FILES["style.css"] }],
]);
const CONTENT_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "style-src-attr 'unsafe-inline'",
  "connect-src 'self'",
  "img-src data:",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
];
const HEADERS = {
  "Content-Security-Policy": CONTENT_POLICY.join("; "),
  "Cross-Origin-Resource-Policy": "same-origin",
  "X-Content-Type-Options": "nosniff",
  "Referrer-Policy": "no-referrer",
  "Cache-Control": "no-store",
};
const LOGIN_NEEDED: Answer = {
  code: 401,
  body: "Log in as a user of the database: NAME for one in admin, or NAME@DATABASE.",
  headers: { "WWW-Authenticate": 'Basic realm="Shardlite", charset="UTF-8"' },
};

function checkOptions(options: DashboardOptions): void {
  if (typeof options !== "object" || options === null)
    fail("BadValue", "dashboard takes an object, such as { port: 0 }");
  const { port = 0, auth = false, ...others } = options;
  for (const name of Object.keys(others)) unsupported(`the dashboard option '${name}'`);
  if (!Number.isInteger(port) || port < 0 || port > MAX_PORT) {
    fail("BadValue", `The port must be a whole number from 0 to ${MAX_PORT}`);
  }
  if (typeof auth !== "boolean") fail("BadValue", "The auth must be a boolean");
}

function startsWithSecret(url: string, secretPath: string): boolean {
  const given = Buffer.from(url).subarray(0, secretPath.length);
  return given.length === secretPath.length && timingSafeEqual(given, Buffer.from(secretPath));
}

async function answer(
  request: IncomingMessage,
  viewers: Viewers,
  needsLogin: boolean,
  secretPath: string,
): Promise<Answer> {
  const { method, headers, url = "" } = request;
  if (!OWN_HOST.test(headers.host ?? ""))
    return { code: 403, body: `The dashboard answers only as ${LOOPBACK} or localhost.` };
  if (method !== "GET" && method !== "HEAD") {
    return { code: 405, body: "The dashboard is read-only.", headers: { Allow: "GET, HEAD" } };
  }
  const viewer = await viewers.admit(needsLogin ? (headers.authorization ?? "") : undefined);
  if (!viewer) return LOGIN_NEEDED;
  const hasSecret = startsWithSecret(url, secretPath);
  const [path] = (hasSecret ? url.slice(secretPath.length - 1) : url).split("?");
  if (path === STATUS_PATH) {
    const status = await viewer.status();
    return {
      code: 200,
      type: "application/json",
      body: JSON.stringify(needsLogin || hasSecret ? status : redact(status)),
    };
  }
  const file = FILES.get(path);
  return file ? { code: 200, ...file } : { code: 404, body: "There is no such page." };
}

function send(response: ServerResponse, { code, body, type = "text/plain", headers }: Answer): void {
  response.writeHead(code, { ...HEADERS, ...headers, "Content-Type": `${type}; charset=utf-8` }).end(body);
}

export async function startDashboard(
  service: Service,
  options: DashboardOptions,
  listensWithAuth: () => boolean,
): Promise<Dashboard> {
  checkOptions(options);
  const viewers = new Viewers(service);
  const secretPath = `/${randomBytes(SECRET_BYTES).toString("hex")}/`;
  const server = createServer((request, response) => {
    void answer(request, viewers, options.auth ?? listensWithAuth(), secretPath)
      .catch((error): Answer => ({ code: 500, body: messageOf(error) }))
      .then((result) => send(response, result));
  });
  await once(server.listen(options.port ?? 0, LOOPBACK), "listening");
  // A failure to accept a connection must not end the application.
  server.on("error", () => {});
  const { port } = server.address() as AddressInfo;
  return {
    url: `http://${LOOPBACK}:${port}${secretPath}`,
    port,
    async close(): Promise<void> {
      const closed = new Promise((resolve) => server.close(resolve));
      server.closeAllConnections();
      await Promise.all([closed, viewers.close()]);
    },
  };
}
