import { once } from "node:events";
import { get } from "node:http";
import { expect, test } from "vitest";
import { open } from "../../../core/doors/index.ts";
import { loginAs, statusOf } from "./support.ts";

test("it serves its page from loopback, only reads, and closes with the client", async () => {
  const client = await open();
  const { url } = await client.dashboard();
  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/[0-9a-f]{32}\/$/);
  const page = await fetch(url);
  expect(page.headers.get("content-security-policy")).toContain("default-src 'none'");
  const links = Array.from((await page.text()).matchAll(/(?:src|href)="([^"]*)"/g), ([, link]) => link);
  expect(links).toEqual(["data:,", "style.css", "main.js"]);
  for (const link of links.slice(1)) expect((await fetch(url + link)).status).toBe(200);
  expect((await fetch(`${url}package.json`)).status).toBe(404);
  expect((await fetch(`${url}status.json`, { method: "POST" })).status).toBe(405);
  await client.close();
  await expect(fetch(url)).rejects.toThrow();
  await expect(client.dashboard()).rejects.toThrow("closed");
});

test.each([
  ["localhost:8080", 200],
  ["127.0.0.1", 200],
  ["example.invalid", 403],
  ["localhost.example.invalid", 403],
  ["127.0.0.1:80@example.invalid", 403],
])("the Host header %s gets %i", async (host, code) => {
  await using client = await open();
  const { url } = await client.dashboard();
  const [response] = await once(get(`${url}status.json`, { headers: { host } }), "response");
  expect(response.resume().statusCode).toBe(code);
});

test("without the secret path, no value of a document shows", async () => {
  await using client = await open({ shards: 2 });
  const admin = client.db("admin");
  await admin.command({ enableSharding: "app", primaryShard: "shard0" });
  await client.sh.shardCollection("app.people", { name: 1 });
  await admin.command({ moveRange: "app.people", min: { name: "private-bound" }, toShard: "shard1" });
  await client.sh.addShardToZone("shard0", "west");
  await client.sh.updateZoneKeyRange("app.people", { name: "private-a" }, { name: "private-b" }, "west");
  await admin.command({ profile: 0, slowms: -1 });
  await client.db("app").collection("people").findOne({ name: "private-query" });
  const [dashboard, other] = [await client.dashboard(), await client.dashboard()];
  expect(JSON.stringify(await statusOf(dashboard))).toMatch(/private-bound.*private-query/);
  const root = `http://127.0.0.1:${dashboard.port}`;
  const status = await statusOf({ ...dashboard, url: `${root}/` });
  expect(status.collections).toMatchObject([{ ns: "app.people" }]);
  expect(JSON.stringify(status)).not.toContain("private");
  expect((await fetch(`${root}${new URL(other.url).pathname}status.json`)).status).toBe(404);
});

test("bad options and a taken port are refused", async () => {
  await using client = await open();
  await expect(client.dashboard({ host: "127.0.0.1" } as object)).rejects.toThrow("'host'");
  await expect(client.dashboard({ port: -1 })).rejects.toThrow("port");
  const { port } = await client.dashboard();
  await expect(client.dashboard({ port })).rejects.toMatchObject({ code: "EADDRINUSE" });
});

test("once the client listens with auth, viewers log in and see what their roles allow", async () => {
  await using client = await open({ shards: 2 });
  await client.sh.shardCollection("secret.plans", { _id: "hashed" });
  const dashboard = await client.dashboard();
  const codeOf = async (request?: RequestInit): Promise<number> => (await fetch(dashboard.url, request)).status;
  expect(await codeOf()).toBe(200);
  await client.listen({ auth: true });
  expect(await codeOf()).toBe(401);

  await client.db("admin").command({ createUser: "a,b@c", pwd: "pä:ss", roles: ["clusterMonitor"] });
  await client.db("shop").command({ createUser: "clerk", pwd: "pw", roles: ["read"] });
  const monitor = loginAs("a,b@c", "pä:ss");
  expect(await codeOf(loginAs("a,b@c", "wrong"))).toBe(401);
  expect(await statusOf(dashboard, monitor)).toMatchObject({ gaps: [], collections: [{ ns: "secret.plans" }] });
  const limited = await statusOf(dashboard, loginAs("clerk@shop", "pw"));
  expect(limited.gaps).toContainEqual(expect.stringContaining("not authorized"));
  expect(JSON.stringify(limited)).not.toContain("secret");

  await client.db("admin").command({ updateUser: "a,b@c", pwd: "new" });
  expect(await codeOf(monitor)).toBe(401);
});
