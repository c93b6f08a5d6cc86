import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { Instance } from "../../../bindings/engine/instance.ts";

test("the declared exports are the module's, with as many parameters each", () => {
  const source = readFileSync(new URL("../../../bindings/engine/exports.ts", import.meta.url), "utf8");
  const methods = source.slice(source.indexOf("interface EngineExports")).matchAll(/^ {2}(\w+)\(([^)]*)\)/gm);
  const declared = Array.from(methods, ([, name, parameters]) => [name, parameters.split(":").length - 1]);
  const functions = Object.entries(new Instance().exports).filter(([, value]) => typeof value === "function");
  expect(Object.fromEntries(declared)).toEqual(
    Object.fromEntries(functions.map(([name, { length }]) => [name, length])),
  );
});
