// Builds dist/ from the source and the engine in bindings/generated/.
//
// The code is CommonJS, with thin .mjs wrappers, so that `import` and `require` share one copy. All that core/doors/index.ts
// imports statically lies in one file. What is reached only by `import()`, or from another entry point, lies in files
// of its own, which start-up does not even parse.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { basename, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { build, transform } from "esbuild";
import "./dashboard-page.mjs";

const ROOT = fileURLToPath(new URL("../../..", import.meta.url));
const DIST = join(ROOT, "dist");
const INDEX = "core/doors/index.ts";
/** Each also needs its lines under "exports" in package.json. */
const LIBRARIES = {
  index: INDEX,
  "memory-server": "core/doors/memory-server/index.ts",
  testing: "core/doors/testing/index.ts",
};
const PROGRAMS = { cli: "core/tools/cli/main.ts" };
const TARGET = { platform: "node", target: "node20.19" };

const BUNDLING = {
  ...TARGET,
  absWorkingDir: ROOT,
  entryPoints: { ...LIBRARIES, ...PROGRAMS, worker: "core/replication/threads/worker.ts" },
  bundle: true,
  packages: "external",
  // esbuild splits only this format.
  format: "esm",
  splitting: true,
  outdir: DIST,
  outExtension: { ".js": ".cjs" },
  metafile: true,
  write: false,
};

async function filesOfStartUp() {
  const { inputs } = (await build(BUNDLING)).metafile;
  const reached = new Set([INDEX]);
  for (const file of reached) {
    for (const { path, kind, external } of inputs[file].imports) {
      if (!external && kind !== "dynamic-import") reached.add(path);
    }
  }
  return new Set([...reached].map((file) => resolve(ROOT, file)));
}

// esbuild groups modules by the entry points that reach them. If all reach the index, its modules stay together, and
// call each other directly instead of through getters.
function keepTogether(files) {
  const importIndex = `\nimport ${JSON.stringify(resolve(ROOT, INDEX))};`;
  return {
    name: "keep-together",
    setup(bundler) {
      bundler.onLoad({ filter: /\.ts$/ }, async ({ path }) =>
        files.has(path) ? undefined : { contents: (await readFile(path, "utf8")) + importIndex, loader: "ts" },
      );
    },
  };
}

const dataFiles = new Set();

/** Data that a plain `require` loads on first use stays in a file of its own. */
const dataApart = {
  name: "data-apart",
  setup(bundler) {
    bundler.onResolve({ filter: /^\.\/[\w-]+\.json$/ }, ({ path, resolveDir }) => {
      dataFiles.add(join(resolveDir, path));
      return { path, external: true };
    });
  },
};

async function toCommonJs(source) {
  // An application's bundler finds a library only by a plain `require`.
  const plain = source.replace(/\b__require\("/g, 'require("');
  // CommonJS is not strict unless it says so, and the source is tested as ES modules, which are.
  const tsconfigRaw = { compilerOptions: { alwaysStrict: true } };
  const { code } = await transform(plain, {
    ...TARGET,
    format: "cjs",
    supported: { "dynamic-import": false },
    tsconfigRaw,
  });
  // If that bundler makes an ES module, there is no `require` left for Node's own modules.
  return code.replace(/\brequire\("node:/g, 'process.getBuiltinModule("node:');
}

/**
 * Parsing is half of start-up, so the code is packed. Names stay for stack traces, and lines stay short enough to print.
 * The comments must go too, since one character beyond ASCII doubles the size of a source in memory.
 */
async function packed(code) {
  const result = await transform(code, { ...TARGET, minifyWhitespace: true, lineLimit: 120 });
  // Some tools find dependencies by a pattern, which a broken line would defeat.
  return result.code.replace(/\brequire\(\s*"[^"]*"/g, (call) => call.replace(/\\?\n/g, ""));
}

function wrapperOf(name, exportedNames) {
  const named = `export * from "./${name}.cjs";\n`;
  if (!exportedNames.includes("default")) return named;
  return `import entry from "./${name}.cjs";\n${named}export default entry.default;\n`;
}

function emitTypes() {
  const outDir = join(DIST, "types");
  const options = "--noEmit false --noCheck --declaration --emitDeclarationOnly --rootDir .".split(" ");
  const compiler = join(ROOT, "node_modules/typescript/bin/tsc");
  execFileSync(process.execPath, [compiler, ...options, "--outDir", outDir], { cwd: ROOT, stdio: "inherit" });
  // Declarations of CommonJS serve both `import` and `require`.
  writeFileSync(join(outDir, "package.json"), '{ "type": "commonjs" }\n');
}

const plugins = [keepTogether(await filesOfStartUp()), dataApart];
const { outputFiles, metafile } = await build({ ...BUNDLING, plugins });
rmSync(DIST, { recursive: true, force: true });
mkdirSync(DIST);
for (const { path, text } of outputFiles) {
  const [name, code] = [basename(path, ".cjs"), await toCommonJs(text)];
  // Node finds a library's exports by a statement that packing would remove.
  writeFileSync(path, name in LIBRARIES ? code : await packed(code), { mode: name in PROGRAMS ? 0o755 : 0o644 });
}
for (const file of dataFiles) copyFileSync(file, join(DIST, basename(file)));
for (const name of Object.keys(LIBRARIES)) {
  writeFileSync(join(DIST, `${name}.mjs`), wrapperOf(name, metafile.outputs[`dist/${name}.cjs`].exports));
}
emitTypes();
