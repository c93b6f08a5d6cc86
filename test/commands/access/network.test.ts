import { once } from "node:events";
import { existsSync, linkSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { connect } from "node:tls";
import type { MongoClientOptions } from "mongodb";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { isLoopback, type ListenOptions, readListenOptions } from "../../../core/doors/wire/listen-options.ts";
import { listen } from "../../../core/doors/wire/server.ts";
import { body, bodyOf, message, RawClient } from "../../doors/wire/raw-client.ts";
import { hasOpenssl, KEY_PASSWORD, makeCertificates } from "./certificates.ts";
import { as, attempt, clientOf, PASSWORD, serve, UNAUTHORIZED } from "./support.ts";

const PING = message(0, body({ ping: 1, $db: "admin" }));
const directory = mkdtempSync(join(tmpdir(), "net-"));
const file = (name: string): string => join(directory, name);

afterAll(() => rmSync(directory, { recursive: true }));

describe.skipIf(!hasOpenssl)("TLS", () => {
  beforeAll(() => makeCertificates(directory));

  const TLS: ListenOptions = {
    tlsMode: "requireTLS",
    tlsCertificateKeyFile: file("server.pem"),
    tlsCertificateKeyFilePassword: KEY_PASSWORD,
  };
  const tlsCAFile = file("ca.crt");
  const tlsCRLFile = file("crl.pem");
  const showing = (name?: string): MongoClientOptions => ({
    tls: true,
    tlsCAFile,
    ...(name && { tlsCertificateKeyFile: file(`${name}.pem`) }),
  });
  const CLIENTS = {
    plain: {},
    bare: showing(),
    client: showing("client"),
    revoked: showing("revoked"),
    foreign: showing("foreign"),
  };

  test.each<[ListenOptions, string]>([
    [{}, "bare client revoked foreign"],
    [{ tlsMode: "allowTLS" }, "plain bare client revoked foreign"],
    [{ tlsMode: "preferTLS", tlsCAFile }, "plain client revoked"],
    [{ tlsCAFile, tlsCRLFile }, "client"],
    [{ tlsCAFile, tlsCRLFile, tlsAllowConnectionsWithoutCertificates: true }, "bare client"],
  ])("%j admits %s", async (options, admitted) => {
    const { port } = await serve({ ...TLS, ...options });
    const outcomes = Object.entries(CLIENTS).map(async ([name, settings]) => {
      const serverSelectionTimeoutMS = admitted.includes(name) ? 10_000 : 400;
      const client = clientOf(`mongodb://127.0.0.1:${port}/`, { ...settings, serverSelectionTimeoutMS });
      return (await attempt(client, "app", { find: "c" })) === "ok" ? [name] : [];
    });
    expect((await Promise.all(outcomes)).flat().join(" ")).toBe(admitted);
  });

  test("it carries a login and large documents, and covers the members' ports", async () => {
    const { uri, trusted, user } = await serve({ ...TLS, auth: true }, { shards: 1 });
    await user("u", "root");
    const collection = clientOf(uri, { ...as("u"), tlsCAFile })
      .db("app")
      .collection("c");
    await collection.insertOne({ text: "x".repeat(3_000_000) });
    expect((await collection.findOne())?.text).toHaveLength(3_000_000);
    const [{ host }] = (await trusted.run({ listShards: 1 }, "admin")).shards;
    await expect((await RawClient.connect(Number(host.split(":")[1]))).ask(PING)).rejects.toThrow("closed");
  });

  test("a client that has left gives its place under maxConns back", async () => {
    const { port } = await serve({ ...TLS, maxConns: 1 });
    const ping = async (): Promise<void> => {
      const socket = connect({ host: "127.0.0.1", port, ca: readFileSync(tlsCAFile) });
      socket.write(PING);
      const [answer] = await once(socket, "data").finally(() => socket.destroy());
      expect(bodyOf(answer).ok).toBe(1);
    };
    for (let round = 0; round < 3; round++) await vi.waitFor(ping, 5000);
  });

  test("a plain message that starts like TLS, and comes in pieces, is still plain", async () => {
    const client = await RawClient.connect((await serve({ ...TLS, tlsMode: "allowTLS" })).port);
    const padded = (size: number): Buffer => message(0, body({ ping: 1, $db: "admin", comment: "x".repeat(size) }));
    const lookalike = padded(0x0316 - padded(0).length);
    await new Promise((resolve) => client.socket.write(lookalike.subarray(0, 5), () => setTimeout(resolve, 20)));
    expect(bodyOf(await client.ask(lookalike.subarray(5))).ok).toBe(1);
  });

  test.each<[ListenOptions, string]>([
    [{ tlsCertificateKeyFilePassword: "mistaken" }, "needs its password"],
    [{ tlsCertificateKeyFilePassword: undefined }, "needs its password"],
    [{ tlsCertificateKeyFile: undefined }, "needs a tlsCertificateKeyFile"],
    [{ tlsCertificateKeyFile: file("none") }, "Cannot read the tlsCertificateKeyFile"],
    [{ tlsCertificateKeyFile: tlsCAFile }, "a certificate and its key"],
    [{ tlsCAFile: tlsCRLFile }, "has no CERTIFICATE"],
    [{ tlsCRLFile }, "needs a tlsCAFile"],
    [{ tlsMode: undefined }, "needs a tlsMode"],
    [{ tlsMode: "yes" as "disabled" }, "must be one of"],
  ])("%j is refused", async (options, text) => {
    await expect(readListenOptions({ ...TLS, ...options })).rejects.toThrow(text);
  });
});

test("an address beyond loopback needs auth, or leave", async () => {
  for (const host of ["0.0.0.0", "::", "127.0.0.1,0.0.0.0"]) {
    await expect(readListenOptions({ host })).rejects.toThrow("--allowRemoteWithoutAuth");
    await expect(readListenOptions({ host, auth: "true" as never })).rejects.toThrow("must be a boolean");
    for (const options of [{ auth: true }, { allowRemoteWithoutAuth: true }]) {
      expect((await readListenOptions({ host, ...options })).addresses).toEqual(host.split(","));
    }
  }
  expect((await readListenOptions({ host: "localhost" })).addresses.every(isLoopback)).toBe(true);
  const addresses = ["127.0.0.9", "::1", "::ffff:127.0.0.1", "::ffff:192.0.2.1", "127.example", "unknown"];
  expect(addresses.map(isLoopback)).toEqual([true, true, true, false, false, false]);
});

test.skipIf(process.platform !== "linux")("several addresses share one port", async () => {
  const { port } = await serve({ host: "127.0.0.1,127.0.0.2" }, { shards: 1 });
  for (const last of [1, 2]) {
    expect(await attempt(clientOf(`mongodb://127.0.0.${last}:${port}/`), "app", { find: "c" })).toBe("ok");
  }
});

test.skipIf(process.platform === "win32")(
  "a Unix socket is private and local, and replaces only a dead one",
  async () => {
    const unixSocket = file("a.sock");
    const { service } = await serve({ auth: true, unixSocket });
    expect(statSync(unixSocket).mode & 0o777).toBe(0o700);
    const uri = `mongodb://${encodeURIComponent(unixSocket)}/?directConnection=true`;
    expect(await attempt(clientOf(uri), "admin", { createUser: "u", pwd: PASSWORD, roles: ["root"] })).toBe("ok");
    expect(await attempt(clientOf(uri), "app", { find: "c" })).toBe(UNAUTHORIZED);
    expect(await attempt(clientOf(uri, as("u")), "app", { find: "c" })).toBe("ok");
    await expect(listen(service, { unixSocket })).rejects.toThrow("in use");

    writeFileSync(file("kept"), "data");
    await expect(listen(service, { unixSocket: file("kept") })).rejects.toThrow("in use");
    expect(readFileSync(file("kept"), "utf8")).toBe("data");
    await expect(listen(service, { unixSocket: file("x".repeat(110)) })).rejects.toThrow("103 bytes");

    const short = await listen(service, { host: file("b.sock") });
    linkSync(file("b.sock"), file("dead.sock"));
    await short.close();
    await (await listen(service, { unixSocket: file("dead.sock") })).close();
    expect([existsSync(file("b.sock")), existsSync(file("dead.sock"))]).toEqual([false, false]);
  },
);

test("a client past maxConns is told so and dropped, and a freed place is given again", async () => {
  const { port } = await serve({ maxConns: 2 });
  const [first, second, third] = [
    await RawClient.connect(port),
    await RawClient.connect(port),
    await RawClient.connect(port),
  ];
  expect([bodyOf(await first.ask(PING)).ok, bodyOf(await second.ask(PING)).ok]).toEqual([1, 1]);
  expect(bodyOf(await third.ask(PING)).errmsg).toContain("limit of 2 connections (maxConns)");
  await expect(third.read()).rejects.toThrow("closed");
  await once(first.socket.destroy(), "close");
  await vi.waitFor(async () => expect(bodyOf(await (await RawClient.connect(port)).ask(PING)).ok).toBe(1));
});
