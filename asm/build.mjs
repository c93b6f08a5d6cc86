// Compiles the engine, and embeds it in a source file so that it survives any bundler.
import { mkdirSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import asc from "assemblyscript/asc";

const root = join(dirname(fileURLToPath(import.meta.url)), "..");
const target = join(root, "bindings", "generated", "engine.ts");
// The minimal runtime has an allocator, but no collector and no shadow stack for a trap to leave in disorder.
const options = ["--baseDir", root, "--runtime", "minimal", "--enable", "simd", "-O3", "--outFile", "engine.wasm"];
// Function names, for profiles and for the stack of a trap.
if (process.argv.includes("--names")) options.push("--debug");

let binary;
const { error, stderr } = await asc.main(["asm/index.ts", ...options], {
  writeFile(name, contents) {
    if (name.endsWith(".wasm")) binary = contents;
  },
});
process.stderr.write(stderr.toString());
if (error) throw error;

mkdirSync(dirname(target), { recursive: true });
const draft = `${target}.${process.pid}`;
writeFileSync(draft, `export const ENGINE_BASE64: string = "${Buffer.from(binary).toString("base64")}";\n`);
renameSync(draft, target);
