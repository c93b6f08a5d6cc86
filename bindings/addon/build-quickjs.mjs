// Rewrites QuickJS's WebAssembly so that a script can be suspended anywhere, also inside a built-in such as `indexOf`.
//
// Every loop, and every large copy, uses up fuel. When none is left the module calls `host.refuel`, and Binaryen's
// Asyncify pass lets the host unwind the stack from there and rewind it later (core/query/javascript/sandbox.ts).
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { deflateSync } from "node:zlib";

const require = createRequire(import.meta.url);
const folder = fileURLToPath(new URL("../generated/", import.meta.url));
const target = `${folder}quickjs.json`;

/** QuickJS is held to the top 256 KB of its 5 MB C stack, so the interpreter's frames can have the part below this. */
const FRAMES_BELOW_TOP = 1024 * 1024;

const spend = (amount) => `(global.set $fuel (i32.sub (global.get $fuel) ${amount}))`;
const CHECK = `${spend("(i32.const 1)")}
  (if (i32.lt_s (global.get $fuel) (i32.const 0)) (then (global.set $fuel (call $refuel))))`;
const bulk = (name) => `(func $${name} (param i32 i32 i32)
  ${spend("(i32.shr_u (local.get 2) (i32.const 6))")}
  (memory.${name} (local.get 0) (local.get 1) (local.get 2)))`;

/** The package has its binary only inside its JavaScript, so it is taken on its way to being instantiated. */
async function originalBinary() {
  const { instantiate } = WebAssembly;
  let binary;
  WebAssembly.instantiate = (bytes, imports) => {
    binary = new Uint8Array(bytes);
    return instantiate(bytes, imports);
  };
  const variant = require("@jitl/quickjs-singlefile-cjs-release-sync").default;
  await require("quickjs-emscripten-core").newQuickJSWASMModuleFromVariant(variant);
  WebAssembly.instantiate = instantiate;
  return binary;
}

/**
 * Moves the interpreter's locals into memory. After Asyncify, V8 would give their values so many slots of the native
 * stack that a script could recurse only a hundred levels.
 */
function withInterpreterFrame(text) {
  const interpreter = text.match(/^ \(func .*?^ \)$/gms).reduce((a, b) => (a.length > b.length ? a : b));
  const [header] = interpreter.match(/^.*\n( +\(local \$.*\n)*/);
  const [, name, signature, result] = header.match(/\(func (\S+) (.*(\(result \w+\)))/);
  const locals = Array.from(header.matchAll(/\((param|local) (\S+) (\w+)\)/g), ([, kind, id, type], slot) => ({
    kind,
    id,
    type,
    place: `offset=${slot * 8} (local.get $frame)`,
  }));
  const byId = new Map(locals.map((local) => [local.id, local]));
  const load = (id) => `(${byId.get(id).type}.load ${byId.get(id).place})`;
  const store = (id) => `(${byId.get(id).type}.store ${byId.get(id).place}`;
  const tees = [];
  const lines = interpreter
    .slice(header.length)
    .split("\n")
    .map((line) => {
      // An expression closes on a line of its own, at the indentation at which it opened.
      if (line === tees.at(-1)?.closing) return `) ${load(tees.pop().id)})`;
      return line.replace(/^( +)\(local\.(get|set|tee) (\$\w+)\)?/, (_, indent, operation, id) => {
        if (operation !== "tee") return operation === "get" ? load(id) : store(id);
        tees.push({ id, closing: `${indent})` });
        return `(block (result ${byId.get(id).type}) ${store(id)}`;
      });
    });
  const [, stackTop] = text.match(/^ \(global \$global\$0 .*const (\d+)/m);
  const frameBytes = locals.length * 8;
  const wrapper = ` (global $frames (mut i32) (i32.const ${stackTop - FRAMES_BELOW_TOP}))
  (func ${name} ${signature} (local $frame i32)
    (global.set $frames (local.tee $frame (i32.sub (global.get $frames) (i32.const ${frameBytes}))))
    ${locals.map(({ kind, id, type }) => `${store(id)} ${kind === "param" ? `(local.get ${id})` : `(${type}.const 0)`})`).join("")}
    (call $interpret (local.get $frame))
    (global.set $frames (i32.add (local.get $frame) (i32.const ${frameBytes}))))`;
  return text.replace(
    interpreter,
    () => `${wrapper}\n (func $interpret (param $frame i32) ${result}\n${lines.join("\n")}`,
  );
}

async function suspendable(binary) {
  const { default: binaryen } = await import("assemblyscript/binaryen");
  const { BulkMemory, BulkMemoryOpt, SignExt, NontrappingFPToInt, MutableGlobals } = binaryen.Features;
  const features = BulkMemory | BulkMemoryOpt | SignExt | NontrappingFPToInt | MutableGlobals;
  const original = binaryen.readBinary(binary);
  original.setFeatures(features);
  const text = original
    .emitText()
    .replace(/^ +\(loop \$\S+( \(result \w+\))?/gm, (header) => `${header} ${CHECK}`)
    .replace(/^ +\(memory\.(copy|fill)$/gm, (_, name) => `(call $${name}`)
    .replace(/^ \(import/m, (first) => `(import "host" "refuel" (func $refuel (result i32))) ${first}`)
    .replace(
      /^ \(global/m,
      (first) => `(global $fuel (export "fuel") (mut i32) (i32.const 0)) ${bulk("copy")} ${bulk("fill")} ${first}`,
    );
  const module = binaryen.parseText(text);
  module.setFeatures(features);
  binaryen.setPassArgument("asyncify-imports", "host.refuel");
  binaryen.setOptimizeLevel(1);
  binaryen.setShrinkLevel(0);
  module.runPasses(["asyncify"]);
  const framed = binaryen.parseText(withInterpreterFrame(module.emitText()));
  framed.setFeatures(features);
  return framed.emitBinary();
}

// The pass takes about ten seconds, so its result is kept until this file or the package changes.
const binary = await originalBinary();
const inputs = createHash("sha256")
  .update(binary)
  .update(readFileSync(fileURLToPath(import.meta.url)))
  .digest("hex");
if (!existsSync(target) || require(target).inputs !== inputs) {
  const deflated = deflateSync(await suspendable(binary)).toString("base64");
  // The binary ships inside the package, so its license goes with it.
  const license = readFileSync(
    new URL("../../node_modules/@jitl/quickjs-singlefile-cjs-release-sync/LICENSE", import.meta.url),
    "utf8",
  );
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${target}.${process.pid}`, JSON.stringify({ inputs, license, deflated }));
  renameSync(`${target}.${process.pid}`, target);
}
