// The suspendable QuickJS that bindings/addon/build-quickjs.mjs makes. Only `import()` reaches it, so start-up never parses it.
import { inflateSync } from "node:zlib";
import { lazy } from "../../base/lazy.ts";

export const quickJsModule: () => Promise<WebAssembly.Module> = lazy(() => {
  const { deflated }: { deflated: string } = require("../../../bindings/generated/quickjs.json");
  return WebAssembly.compile(inflateSync(Buffer.from(deflated, "base64")));
});
