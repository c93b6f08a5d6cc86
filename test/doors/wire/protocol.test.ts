// The wire door alone, in front of a service that records what reaches it.
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { deflateSync, inflateSync } from "node:zlib";
import { type Document, serialize } from "bson";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { encodeBatch } from "../../../core/base/batch.ts";
import { DatabaseError } from "../../../core/base/errors.ts";
import type { MaybePromise } from "../../../core/base/pace.ts";
import type { Reply, Request } from "../../../core/base/request.ts";
import { doc } from "../../../core/base/values.ts";
import type { Service } from "../../../core/doors/service.ts";
import { checksumOf, Framer } from "../../../core/doors/wire/protocol.ts";
import { listen } from "../../../core/doors/wire/server.ts";
import { body, bodyOf, frame, int32, message, RawClient, sequence } from "./raw-client.ts";

const PING = body({ ping: 1, $db: "admin" });
const INSERT = { insert: "c", $db: "d" };
const EXHAUST = 1 << 16;

async function serve(answer = (request: Request): MaybePromise<Reply> => ({ body: request.body })) {
  const requests: Request[] = [];
  const run = (request: Request): MaybePromise<Reply> => {
    requests.push(request);
    return answer(request);
  };
  const close = vi.fn();
  const topology = {
    members: vi.fn(() => [{ shard: "shard0", id: 0 }]),
    setHosts: vi.fn(),
    formerPorts: () => new Map(),
    rememberPorts: vi.fn(),
    publish: vi.fn(),
    withdraw: vi.fn(),
    onMembersChange: vi.fn(),
  };
  const service = { connect: vi.fn(() => ({ run, close })), onShutdown: vi.fn(), cluster: {}, topology };
  const { port, close: stop } = await listen(service as unknown as Service);
  onTestFinished(stop);
  return { port, stop, service, requests, close, client: await RawClient.connect(port) };
}

function nested(depth: number): Document {
  return depth === 0 ? {} : { a: nested(depth - 1) };
}

function legacy(namespace: string, query: Document): Buffer {
  return frame(2004, int32(0), Buffer.from(`${namespace}\0`), int32(0, -1), serialize(query));
}

function compressed(inner: Buffer, size = inner.length - 16): Buffer {
  return frame(2012, int32(inner.readInt32LE(12), size), Buffer.of(2), deflateSync(inner.subarray(16)));
}

test("messages come out whole however the stream is cut", () => {
  const messages = [0, 1, 50, 300].map((size) => frame(2013, Buffer.alloc(size, size)));
  const stream = Buffer.concat(messages);
  const property = fc.property(fc.array(fc.integer({ min: 1, max: 90 })), (sizes) => {
    const framer = new Framer();
    const found: Buffer[] = [];
    let at = 0;
    for (const size of [...sizes, stream.length]) {
      if (at < stream.length) framer.add(stream.subarray(at, at + size));
      at += size;
      for (let next = framer.next(); next; next = framer.next()) found.push(next);
    }
    expect(found).toEqual(messages);
  });
  fc.assert(property, { seed: 1 });
});

test("an insert's documents arrive as their bytes, from the body or from a sequence", async () => {
  const { client, requests } = await serve();
  const documents = Array.from(
    { length: 12 },
    (_, id) =>
      new Map([
        ["b", id],
        ["1", 0],
        ["__proto__", 2.5],
      ]),
  );
  const bytes = documents.map((document) => serialize(document));
  await client.ask(message(0, body({ insert: "c", documents, ordered: true, $db: "d" })));
  await client.ask(message(0, sequence("documents", ...bytes), body({ ...INSERT, ordered: true })));
  const expected = {
    db: "d",
    body: doc({ insert: "c", ordered: true }),
    documents: { bytes: Buffer.concat(bytes), count: 12 },
  };
  expect(requests).toEqual([expected, expected]);
});

test("other sequences become arrays of the command", async () => {
  const { client } = await serve();
  const reply = await client.ask(message(0, body({ delete: "c", $db: "d" }), sequence("deletes", serialize({ q: 1 }))));
  expect(bodyOf(reply)).toEqual({ delete: "c", deletes: [{ q: 1 }], ok: 1 });
  expect(reply.readInt32LE(8)).toBe(7);
});

test.each([0, 1, 10, 11, 1001])("a batch of %i is written as bson would write it", async (count) => {
  const firstBatch = Array.from({ length: count }, (_, id) => ({ id }));
  const cursor = { id: 5n, ns: "d.c", first: true, batch: encodeBatch(firstBatch.map((row) => doc(row))) };
  const { client } = await serve(() => ({ body: doc({ ok: 1 }), cursor }));
  const expected = serialize({ cursor: { firstBatch, id: 5n, ns: "d.c" }, ok: 1 });
  expect((await client.ask(message(0, PING))).subarray(21).equals(expected)).toBe(true);
});

test("an error carries its code, details and labels", async () => {
  const error = new DatabaseError("DuplicateKey", "twice", { info: doc({ keyValue: { a: 1 } }), labels: ["Label"] });
  const { client } = await serve(() => Promise.reject(error));
  const expected = {
    ok: 0,
    errmsg: "twice",
    code: 11000,
    codeName: "DuplicateKey",
    keyValue: { a: 1 },
    errorLabels: ["Label"],
  };
  expect(bodyOf(await client.ask(message(0, PING)))).toEqual(expected);
});

test("the legacy handshake is answered, and agrees on zlib", async () => {
  const { client } = await serve(() => ({ body: doc() }));
  const reply = await client.ask(legacy("admin.$cmd", { $query: { isMaster: 1, compression: ["zstd", "zlib"] } }));
  expect([reply.readInt32LE(12), bodyOf(reply)]).toEqual([1, { compression: ["zlib"], ok: 1 }]);
});

test.each([10, 200_000])("a compressed request of %i bytes gets a compressed reply", async (size) => {
  const { client } = await serve();
  const echo = randomBytes(size / 2).toString("hex");
  const reply = await client.ask(compressed(message(0, body({ echo, $db: "d" }))));
  expect(bodyOf(frame(2013, inflateSync(reply.subarray(25))))).toEqual({ echo, ok: 1 });
});

test("a checksum is checked, and answered with one", async () => {
  expect(checksumOf(Buffer.from("123456789"), 9) >>> 0).toBe(0xe3069283);
  const { client } = await serve();
  const request = message(1, PING, int32(0));
  request.writeInt32LE(checksumOf(request, request.length - 4), request.length - 4);
  const reply = await client.ask(request);
  expect(bodyOf(reply).ok).toBe(1);
  expect(reply.readInt32LE(reply.length - 4)).toBe(checksumOf(reply, reply.length - 4));
});

test.each([
  ["no body", message(0), 40587],
  ["two bodies", message(0, PING, PING), 40430],
  ["no database", message(0, body({ ping: 1 })), 40571],
  ["an unknown section", message(0, PING, Buffer.of(9)), 40432],
  ["a cut document", message(0, PING.subarray(0, -3)), 22],
  ["an unknown type", message(0, Buffer.of(0, 8, 0, 0, 0, 99, 97, 0, 0)), 22],
  ["a malformed document in a sequence", message(0, body(INSERT), sequence("documents", int32(900, 0))), 22],
  ["a sequence twice", message(0, body(INSERT), sequence("documents"), sequence("documents")), 40431],
  ["a sequence that the body has too", message(0, body({ ...INSERT, documents: [] }), sequence("documents")), 40433],
  ["too deep a command", message(0, body({ ...nested(250), $db: "d" })), 15],
  ["too large a command", message(0, body({ ping: "x".repeat(16.5 * 2 ** 20), $db: "d" })), 10334],
  ["a legacy find", legacy("d.c", {}), 352],
  ["a legacy command", legacy("d.$cmd", { drop: "c" }), 352],
])("%s is refused, and the connection lives", async (_name, bytes, code) => {
  const { client, requests } = await serve();
  expect(bodyOf(await client.ask(bytes))).toMatchObject({ ok: 0, code });
  expect(requests).toEqual([]);
  expect(bodyOf(await client.ask(message(0, PING))).ok).toBe(1);
});

test.each([
  ["too short a length", int32(3, 0, 0, 2013)],
  ["too long a length", int32(48_000_001)],
  ["HTTP", Buffer.from("GET / HTTP/1.1\r\n\r\n")],
  ["an unknown operation", frame(2002, int32(0))],
  ["an unknown required flag", message(4, PING)],
  ["a wrong checksum", message(1, PING, int32(1))],
  ["more than its stated size when inflated", compressed(message(0, PING), 9)],
  ["compression twice", compressed(compressed(message(0, PING)))],
])("%s closes that connection alone", async (_name, bytes) => {
  const { client, port, close } = await serve();
  const other = await RawClient.connect(port);
  await expect(client.ask(bytes)).rejects.toThrow("closed");
  expect(close).toHaveBeenCalledOnce();
  expect(bodyOf(await other.ask(message(0, PING))).ok).toBe(1);
});

test("unacknowledged writes run in order, even after their client has left", async () => {
  const { client, requests, close } = await serve(() => sleep(2, { body: doc() }));
  client.socket.end(Buffer.concat([0, 1, 2, 3, 4].map((n) => message(2, body({ n, $db: "d" })))));
  await expect(client.read()).rejects.toThrow("closed");
  await vi.waitFor(() => expect(close).toHaveBeenCalledOnce());
  expect(requests.map((request) => request.body.get("n"))).toEqual([0, 1, 2, 3, 4]);
});

test("a client that leaves ends the request that it waits for", async () => {
  const { client, requests, close } = await serve(() => new Promise(() => {}));
  client.socket.end(message(0, PING));
  await vi.waitFor(() => expect([requests.length, close.mock.calls.length]).toEqual([1, 1]));
});

test("an exhaust hello streams, each time from the version last sent", async () => {
  const { client } = await serve(({ body }) => ({
    body: doc({ topologyVersion: Number(body.get("topologyVersion")) + 1 }),
  }));
  const first = await client.ask(
    message(EXHAUST, body({ hello: 1, topologyVersion: 0, maxAwaitTimeMS: 1, $db: "admin" })),
  );
  const second = await client.read();
  expect([first.readInt32LE(16), second.readInt32LE(8)]).toEqual([2, first.readInt32LE(4)]);
  expect(bodyOf(second).topologyVersion).toBe(2);
});

test("an exhaust getMore streams until its cursor ends", async () => {
  const ids = [5n, 5n, 0n];
  const { client } = await serve(() => ({
    body: doc(),
    cursor: { id: ids.shift() ?? 0n, ns: "d.c", first: false, batch: encodeBatch([]) },
  }));
  const replies = [
    await client.ask(message(EXHAUST, body({ getMore: 5n, $db: "d" }))),
    await client.read(),
    await client.read(),
  ];
  expect(replies.map((reply) => reply.readInt32LE(16))).toEqual([2, 2, 0]);
});

test("a client that does not read holds up its own requests", async () => {
  const { client, requests } = await serve(() => ({ body: doc({ text: "x".repeat(2 ** 20) }) }));
  client.socket.write(Buffer.concat(Array.from({ length: 60 }, () => message(0, PING))));
  await sleep(200);
  expect(requests.length).toBeLessThan(30);
  for (let count = 0; count < 60; count++) await client.read();
  expect(requests.length).toBe(60);
});

test("members get ports as they come, and lose them as they go", async () => {
  const { service } = await serve();
  const portOf = (name: string): number =>
    Number(service.topology.publish.mock.lastCall?.[0].members.get(name).split(":")[1]);
  const oldPort = portOf("shard0/0");
  service.topology.members.mockReturnValue([{ shard: "shard1", id: 2 }]);
  await service.topology.onMembersChange.mock.calls[0][0]();
  await (await RawClient.connect(portOf("shard1/2"))).ask(message(0, PING));
  expect(service.connect).toHaveBeenLastCalledWith(expect.objectContaining({ member: { shard: "shard1", id: 2 } }));
  await expect(RawClient.connect(oldPort)).rejects.toThrow("ECONNREFUSED");
});

test("a bad or taken address is refused by name", async () => {
  const { service, port } = await serve();
  const attempt = (options: object): Promise<unknown> => listen(service as unknown as Service, options);
  await expect(attempt({ port })).rejects.toThrow(`127.0.0.1:${port}: the port is in use`);
  await expect(attempt({ port: "80" })).rejects.toThrow("whole number");
  await expect(attempt({ host: "" })).rejects.toThrow("The host must be");
  await expect(attempt({ prot: 1 })).rejects.toThrow("'prot'");
});
