// Compiles the addon where that is possible. Shardlite works without it, so this never fails an installation.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const TIME_LIMIT_MS = 120_000;

function compile() {
  const options = { cwd: dirname(fileURLToPath(import.meta.url)), stdio: "ignore", timeout: TIME_LIMIT_MS };
  // Headers that came with Node save node-gyp a download.
  const prefix = dirname(dirname(process.execPath));
  const headers = existsSync(join(prefix, "include/node/node_api.h")) ? [`--nodedir=${prefix}`] : [];
  const nodeGyp = process.env.npm_config_node_gyp;
  if (nodeGyp) return spawnSync(process.execPath, [nodeGyp, "rebuild", ...headers], options);
  return spawnSync("node-gyp rebuild", { ...options, shell: true });
}

if (!process.env.SHARDLITE_NO_ADDON && compile().status !== 0) {
  console.log("shardlite: the optional native addon was not built; Node's own file functions will be used.");
}
