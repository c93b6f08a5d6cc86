// The advice as one HTML page, which runs no script and loads nothing.
import { byteSize, percent, whole } from "../../base/display/figures.ts";
import { html, Markup, shardColor } from "../../base/display/html.ts";
import { REPORT_STYLE } from "./report-style.ts";
import { headline, PRESPLIT_NOTE, recommendation, scriptFor } from "./summary.ts";
import type { Advice, KeyAdvice, Targeting } from "./types.ts";
import { faultsOf } from "./verdict.ts";

interface Bar {
  readonly label: string;
  readonly share: number;
  readonly color: string;
}

function stack(bars: readonly Bar[]): Markup {
  const parts = bars.map(
    ({ label, share, color }) =>
      html`<i style="flex:${share.toFixed(4)} 0 0;background:${color}" title="${label}: ${percent(share)}"></i>`,
  );
  return html`<div class="stack">${parts}</div>`;
}

/** `even` draws a mark where a fair share ends. */
function barChart(title: string, bars: readonly Bar[], even?: number): Markup {
  const scale = Math.max(...bars.map(({ share }) => share), 2 * (even ?? 0)) || 1;
  const width = (share: number): string => `${((100 * share) / scale).toFixed(1)}%`;
  const rows = bars.map(
    ({ label, share, color }) => html`<span title="${label}">${label}</span>
      <div class="track"><i style="width:${width(share)};background:${color}"></i>
      ${even !== undefined && html`<b style="left:${width(even)}"></b>`}</div><span>${percent(share)}</span>`,
  );
  return html`<figure><figcaption>${title}</figcaption><div class="bars">${rows}</div></figure>`;
}

function shardBars({ distribution }: KeyAdvice, measure: "share" | "newestWritesShare"): Bar[] {
  return distribution.map((each, at) => ({ label: each.shard, share: each[measure], color: shardColor(at) }));
}

function queryBars({ oneShard, someShards, allShards }: Targeting): Bar[] {
  return [
    { label: "one shard", share: oneShard, color: "var(--good)" },
    { label: "several shards", share: someShards, color: "var(--warning)" },
    { label: "all shards", share: allShards, color: "var(--bad)" },
  ];
}

function timeline({ writesOverTime, distribution }: KeyAdvice): Markup {
  const periods = writesOverTime.map((shares) =>
    stack(shares.map((share, at) => ({ label: distribution[at].shard, share, color: shardColor(at) }))),
  );
  return html`<figure><figcaption>Writes by shard, oldest to newest</figcaption>
    <div class="timeline">${periods}</div></figure>`;
}

function score({ score }: KeyAdvice): Markup {
  return html`<span class="score ${score >= 70 ? "good" : score >= 40 ? "warning" : "bad"}">${score}</span>`;
}

function rankingRow(key: KeyAdvice, at: number): Markup {
  const faults = faultsOf(key).map(({ level, title }) => html`<span class="tag ${level}">${title}</span> `);
  return html`<tr><td>${score(key)}</td><td><a href="#key${at}"><code>${key.name}</code></a></td>
    <td>${stack(shardBars(key, "share"))}</td><td>${stack(shardBars(key, "newestWritesShare"))}</td>
    ${key.targeting !== null && html`<td>${stack(queryBars(key.targeting))}</td>`}<td>${faults}</td></tr>`;
}

function evidence(key: KeyAdvice): Markup {
  const even = 1 / key.distribution.length;
  const common = key.commonValues.map(({ value, share }) => ({ label: value, share, color: "var(--muted)" }));
  const chunks = key.distribution.map(
    ({ shard, range, documents, bytes }) => html`<tr><td>${shard}</td><td><code>${range?.text ?? "no chunk"}</code></td>
      <td>${whole(documents)}</td><td>${byteSize(bytes)}</td></tr>`,
  );
  return html`<div class="charts">
      ${barChart("Data (the mark is an even share)", shardBars(key, "share"), even)}
      ${barChart("Newest writes", shardBars(key, "newestWritesShare"), even)}
      ${timeline(key)}
      ${key.targeting !== null && barChart("Queries go to", queryBars(key.targeting))}
      ${common[0]?.share >= 0.005 && barChart("Largest values", common)}
    </div>
    <details><summary>Chunks, and the script that makes them</summary>
      <table><tr><th>Shard</th><th>Chunk</th><th>Documents</th><th>Size</th></tr>${chunks}</table>
      <pre>${scriptFor(key)}</pre></details>`;
}

function keySection(key: KeyAdvice, at: number): Markup {
  const reasons = key.reasons.map(
    ({ level, title, text }) => html`<dt><span class="tag ${level}">${title}</span></dt><dd>${text}</dd>`,
  );
  return html`<section id="key${at}"><h2>${score(key)} <code>${key.name}</code></h2><dl>${reasons}</dl>
    ${key.score > 0 && evidence(key)}</section>`;
}

export function reportFor(advice: Advice): string {
  const [best] = advice.keys;
  const legend = [...shardBars(best, "share"), ...(best.targeting ? queryBars(best.targeting) : [])].map(
    ({ label, color }) => html`<span><i style="background:${color}"></i>${label}</span>`,
  );
  return html`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Shard keys for ${advice.source}</title><style>${new Markup(REPORT_STYLE)}</style></head>
<body><header><h1>Shard keys for ${advice.source}</h1><p>${headline(advice)}</p></header>
<section><h2>${recommendation(advice)}</h2><p class="legend">${legend}</p>
<div class="scroll"><table class="ranking">
<tr><th>Score</th><th>Key</th><th>Data</th><th>Newest writes</th>
${advice.queries > 0 && html`<th>Queries go to</th>`}<th>Faults</th></tr>
${advice.keys.map(rankingRow)}</table></div>
<ul>${[...advice.notes, PRESPLIT_NOTE].map((note) => html`<li>${note}</li>`)}</ul></section>
${advice.keys.map(keySection)}</body></html>
`.source;
}
