// Markup in which text stays text. This file and figures.ts also run in the browser.

const ENTITIES: Record<string, string> = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&#39;" };

export class Markup {
  constructor(readonly source: string) {}
}

type Content = Markup | string | number | false | undefined | readonly Content[];

function sourceOf(content: Content): string {
  if (content instanceof Markup) return content.source;
  if (Array.isArray(content)) return content.map(sourceOf).join("");
  return content === false || content === undefined ? "" : String(content).replace(/[&<>"']/g, (c) => ENTITIES[c]);
}

/** Escapes everything that is put into the template, except other Markup. Attributes must stand in quotes. */
export function html(parts: TemplateStringsArray, ...contents: Content[]): Markup {
  return new Markup(parts.reduce((source, part, at) => source + sourceOf(contents[at - 1]) + part));
}

const SHARD_COLORS = ["#4c8dff", "#1fbf9c", "#f5a524", "#b07cff", "#f2668b", "#35b8e0", "#9bc53d", "#e8825a"];

export function shardColor(position: number): string {
  return SHARD_COLORS[Math.max(position, 0) % SHARD_COLORS.length];
}
