// Compiles the engine, and embeds it in a source file so that it survives any bundler.
import { mkdirSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import asc from "assemblyscript/asc";
import binaryen from "assemblyscript/binaryen";

const root = join(dirname(fileURLToPath(import.meta.url)), "..");
const target = join(root, "bindings", "generated", "engine.ts");
// The minimal runtime has an allocator, but no collector and no shadow stack for a trap to leave in disorder.
const options = ["--baseDir", root, "--runtime", "minimal", "--enable", "simd", "-O3", "--outFile", "engine.wasm"];
// Function names, for profiles and for the stack of a trap.
const keepsNames = process.argv.includes("--names");
if (keepsNames) options.push("--debug");

/** V8 in Node 20 inlines no WebAssembly, and the compiler by itself leaves every function that asserts or calls. */
function inlineSmallFunctions(compiled) {
  const { Features } = binaryen;
  const module = binaryen.readBinary(compiled);
  module.setFeatures(
    Features.SIMD128 | Features.BulkMemory | Features.BulkMemoryOpt | Features.SignExt | Features.NontrappingFPToInt,
  );
  binaryen.setDebugInfo(keepsNames);
  binaryen.setOptimizeLevel(3);
  binaryen.setShrinkLevel(0);
  binaryen.setAlwaysInlineMaxSize(75);
  binaryen.setFlexibleInlineMaxSize(160);
  binaryen.setOneCallerInlineMaxSize(400);
  binaryen.setAllowInliningFunctionsWithLoops(true);
  module.runPasses(["inlining-optimizing"]);
  return Buffer.from(module.emitBinary());
}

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
writeFileSync(draft, `export const ENGINE_BASE64: string = "${inlineSmallFunctions(binary).toString("base64")}";\n`);
renameSync(draft, target);
