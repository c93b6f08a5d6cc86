// The pages point into the code and at each other. These tests fail when a file, a heading or a name that they use goes.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";

const PAGES = ["README.md", ...readdirSync("docs").map((name) => `docs/${name}`)].filter((page) =>
  page.endsWith(".md"),
);
const LINK = /\[([^\]]*)\]\((?![a-z]+:)([^)#]*)(?:#([^)]*))?\)/g;
const SOURCE_PATH = /`((?:asm|bench|bindings|core|test)\/[\w./-]+)`/g;

function proseOf(page: string): string {
  return readFileSync(page, "utf8").replace(/^ *```.*?^ *```/gms, "");
}

/** Returns the anchors that GitHub gives to a page's headings. */
function anchorsOf(page: string): string[] {
  const headings = Array.from(proseOf(page).matchAll(/^#+ (.*)/gm), ([, heading]) => heading.toLowerCase());
  return headings.map((heading) => heading.replace(/[^\w -]/g, "").replaceAll(" ", "-"));
}

/** A link to source whose text is one name in backticks also says that the file has that name. */
function isSound(page: string, [, text, path, anchor]: RegExpMatchArray): boolean {
  const target = path ? join(dirname(page), path) : page;
  if (!existsSync(target)) return false;
  if (anchor !== undefined) return anchorsOf(target).includes(anchor);
  const name = target.endsWith(".ts") && /^`(\w+)`$/.exec(text)?.[1];
  return !name || new RegExp(`\\b${name}\\b`).test(readFileSync(target, "utf8"));
}

function faultsIn(page: string, prose: string): string[] {
  const links = [...prose.matchAll(LINK)].filter((link) => !isSound(page, link));
  const paths = [...prose.matchAll(SOURCE_PATH)].filter(([, path]) => !existsSync(path));
  return [...links, ...paths].map(([whole]) => whole);
}

test.each(PAGES)("the links and paths of %s lead somewhere", (page) => {
  expect(faultsIn(page, proseOf(page))).toEqual([]);
});

test("a missing file, heading, name or path is noticed", () => {
  const sound = ["[a](#layers)", "[a](https://example.com/a.md)", "[`fail`](../core/base/errors.ts)", "`core/base`"];
  const broken = ["[a](absent.md)", "[a](limits.md#layers)", "[`absent`](../core/base/errors.ts)", "`core/absent.ts`"];
  expect(faultsIn("docs/architecture.md", [...sound, ...broken].join(" "))).toEqual(broken);
});
