// `npm run test:package`: installs the package as users do, and uses it in each way that they might.
// It needs the npm registry. The git installation takes the last commit, not the working tree.
import assert from "node:assert/strict";
import { execFileSync, execSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { fileURLToPath, pathToFileURL } from "node:url";
import { buildSync } from "esbuild";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const ADDON = "node_modules/shardlite/bindings/addon/build/Release/shardlite.node";
const scratch = mkdtempSync(join(tmpdir(), "shardlite-package-"));
after(() => rmSync(scratch, { recursive: true, force: true }));

const npm = (cwd, command, env) => execSync(`npm ${command}`, { cwd, env: { ...process.env, ...env }, stdio: "pipe" });
const node = (cwd, ...args) => execFileSync(process.execPath, args, { cwd, encoding: "utf8", timeout: 60_000 });

npm(ROOT, `pack --pack-destination "${scratch}"`);
const tarball = `"${join(scratch, readdirSync(scratch)[0])}"`;

function install(name, what, env) {
  const project = join(scratch, name);
  cpSync(join(ROOT, "test/package/application"), project, { recursive: true });
  writeFileSync(join(project, "package.json"), "{}");
  npm(project, `install --no-audit --no-fund ${what}`, env);
  return project;
}

function assertWorks(project) {
  assert.equal(node(project, "imports.mjs"), "ok\n");
  assert.match(String(npm(project, "exec --no -- shardlite serve --help")), /--shards/);
}

test("from the tarball", async (context) => {
  const project = install("tarball", `${tarball} jest@29 mongodb @types/node@20`);
  assertWorks(project);
  if (process.env.SHARDLITE_EXPECT_ADDON) assert(existsSync(join(project, ADDON)));

  await context.test("under Jest", () => node(project, "node_modules/jest/bin/jest.js", "--testRegex", "under-jest"));

  await context.test("with types", () => {
    cpSync(join(project, "typed.mts"), join(project, "typed.cts"));
    const options = "--noEmit --declaration --strict --skipLibCheck --module node16 --types node".split(" ");
    node(project, join(ROOT, "node_modules/typescript/bin/tsc"), ...options, "typed.mts", "typed.cts");
  });

  for (const [format, outfile] of [
    ["cjs", "app.cjs"],
    ["esm", "app.mjs"],
  ]) {
    await context.test(`in a minified ${format} bundle, far from node_modules`, () => {
      const elsewhere = join(scratch, format);
      mkdirSync(elsewhere);
      const entryPoints = [join(project, "bundled.mjs")];
      buildSync({
        entryPoints,
        bundle: true,
        minify: true,
        platform: "node",
        format,
        outfile: join(elsewhere, outfile),
      });
      assert.equal(node(elsewhere, outfile), "ok\n");
    });
  }

  await context.test("in memory, in a bundle that may read only its own folder", () => {
    const folder = join(scratch, "confined", "app");
    const contents = `require("shardlite").open().then(async (client) => {
      const things = client.db("a").collection("b");
      for (let i = 0; i < 30; i++) await things.insertOne({ text: "x".repeat(1e6) });
      console.log(await things.countDocuments());
    })`;
    buildSync({
      stdin: { contents, resolveDir: project },
      bundle: true,
      platform: "node",
      outfile: join(folder, "app.cjs"),
    });
    const confine = process.allowedNodeEnvironmentFlags.has("--permission")
      ? "--permission"
      : "--experimental-permission";
    assert.equal(node(folder, confine, "--no-warnings", `--allow-fs-read=${join(folder, "*")}`, "app.cjs"), "30\n");
  });
});

test("with --ignore-scripts", () => {
  const project = install("no-scripts", `--ignore-scripts ${tarball}`);
  assert(!existsSync(join(project, ADDON)));
  assertWorks(project);
});

test("with a compiler that fails", { skip: process.platform === "win32" }, () => {
  const project = install("no-compiler", tarball, { CXX: "false" });
  assert(!existsSync(join(project, ADDON)));
  assertWorks(project);
});

test("from git", () => assertWorks(install("git", `"git+${pathToFileURL(ROOT)}"`)));
