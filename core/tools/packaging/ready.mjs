// Makes a clone ready to run: installs what is missing, and builds what is stale. Its output goes to standard error.
import { spawnSync } from "node:child_process";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";

function changedAt(path) {
  return statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
}

function isStale(product, folders) {
  const builtAt = changedAt(product);
  return folders.some((folder) =>
    readdirSync(folder, { recursive: true }).some((name) => changedAt(join(folder, name)) > builtAt),
  );
}

function npm(command) {
  const { status } = spawnSync(`npm ${command}`, { shell: true, stdio: ["ignore", 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

if (changedAt("node_modules/.package-lock.json") === 0) npm("ci --include=dev --no-audit --no-fund");
if (isStale("dist/types/package.json", ["asm", "bindings", "core"])) npm("run build");
