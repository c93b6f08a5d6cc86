// Bundles the dashboard's page into a module of strings, so that it needs no files at run time, wherever an
// application's bundler puts the package.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";

const DASHBOARD = fileURLToPath(new URL("../../doors/dashboard", import.meta.url));

const { outputFiles } = buildSync({
  entryPoints: ["main.ts", "style.css", "index.html"].map((name) => join(DASHBOARD, "page", name)),
  loader: { ".html": "copy" },
  bundle: true,
  minify: true,
  target: "es2022",
  outdir: "page",
  write: false,
});
const files = Object.fromEntries(outputFiles.map(({ path, text }) => [basename(path), text]));
const licence = readFileSync(new URL("../LICENSE.md", import.meta.resolve("chart.js")), "utf8");
files["main.js"] += `/* Chart.js and @kurkle/color:\n${licence}*/\n`;
mkdirSync(join(DASHBOARD, "generated"), { recursive: true });
writeFileSync(
  join(DASHBOARD, "generated/page.ts"),
  `export const PAGE_FILES: Record<string, string> = ${JSON.stringify(files)};\n`,
);
