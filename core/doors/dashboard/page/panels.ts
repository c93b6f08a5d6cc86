// The status as markup. Nothing here touches the page.
import { byteSize, counted, duration, whole } from "../../../base/display/figures.ts";
import { html, type Markup, shardColor } from "../../../base/display/html.ts";
import { sum } from "../../../base/sum.ts";
import type { ClusterStatus, MemberReport, MigrationState, OperationCounts, SlowQuery } from "../../status/types.ts";
import { chunkMap } from "./chunk-map.ts";

const SHOWN_MIGRATIONS = 5;
const SHOWN_UNSHARDED = 60;
const WORRYING_LAG_MS = 2000;
const LEGEND = { chunk: "chunk", arriving: "migrating", orphaned: "orphans awaiting deletion", "chunk jumbo": "jumbo" };

function nothing(text: string): Markup {
  return html`<p class="empty">${text}</p>`;
}

function shardLabel({ shards }: ClusterStatus, name: string): Markup {
  const color = shardColor(shards.findIndex((shard) => shard.name === name));
  return html`<span class="name" style="--shard:${color}">${name}</span>`;
}

function ago({ takenAtMs }: ClusterStatus, atMs: number): string {
  const seconds = Math.floor((takenAtMs - atMs) / 1000);
  return seconds < 1 ? "just now" : `${seconds < 60 ? `${seconds} s` : duration(seconds * 1000)} ago`;
}

function serverLine({ server }: ClusterStatus): string {
  if (!server) return "";
  const memory = `${byteSize(server.residentBytes)} of memory`;
  return `up ${duration(server.uptimeMs)} · ${counted(server.connections, "connection")} · ${memory}`;
}

function figure(label: string, value: string, note: string): Markup {
  return html`<section><h3>${label}</h3><strong>${value}</strong><p>${note}</p></section>`;
}

function figures({ shards, collections, migrations, isBalancerOn }: ClusterStatus, rates?: OperationCounts): Markup {
  const members = shards.flatMap((shard) => shard.members);
  const holdings = collections.flatMap((collection) => collection.holdings);
  const total = (measure: "chunks" | "documents" | "bytes" | "orphans"): number =>
    sum(holdings.map((each) => each[measure]));
  const up = members.filter(({ state }) => state !== "DOWN").length;
  const running = migrations.filter(({ state }) => state === "running").length;
  const ranges = sum(collections.map(({ orphaned }) => orphaned.length));
  const writes = rates ? `${whole(rates.insert + rates.update + rates.delete)} of them writes` : "measuring";
  return html`${[
    figure("Operations a second", rates ? whole(sum(Object.values(rates))) : "–", writes),
    figure("Shards", whole(shards.length), `${up} of ${counted(members.length, "member")} up`),
    figure("Sharded documents", whole(total("documents")), byteSize(total("bytes"))),
    figure("Chunks", whole(total("chunks")), `in ${counted(collections.length, "collection")}`),
    figure("Migrating", whole(running), `balancer ${isBalancerOn === null ? "unknown" : isBalancerOn ? "on" : "off"}`),
    figure("Orphans", whole(total("orphans")), `${counted(ranges, "range")} to delete`),
  ]}`;
}

function unshardedList(status: ClusterStatus): Markup {
  const { unsharded } = status;
  const chips = unsharded
    .slice(0, SHOWN_UNSHARDED)
    .map(({ ns, shard }) => html`<li><span>${ns}</span>${shardLabel(status, shard)}</li>`);
  const more = unsharded.length - chips.length;
  return html`<section><h2>Unsharded collections</h2>
    <ul class="chips">${chips}${more > 0 && html`<li>and ${whole(more)} more</li>`}</ul></section>`;
}

function collections(status: ClusterStatus): Markup {
  const maps = status.collections.map((collection) => chunkMap(collection, status.shards));
  const keys = Object.entries(LEGEND).map(([kind, text]) => html`<span><i class="block ${kind}"></i>${text}</span>`);
  const none = nothing('No collection is sharded yet. Try sh.shardCollection("db.collection", { _id: "hashed" }).');
  const sharded =
    maps.length > 0 ? html`${maps}<p class="legend">${keys}</p>` : html`<section><h2>Chunks</h2>${none}</section>`;
  return html`${sharded}${status.unsharded.length > 0 && unshardedList(status)}`;
}

function member({ id, host, state, lagMs }: MemberReport): Markup {
  const isSecondary = state === "SECONDARY";
  const isLate = lagMs === null || lagMs >= WORRYING_LAG_MS;
  const tone = state === "PRIMARY" ? "good" : state === "DOWN" ? "bad" : isSecondary && !isLate ? "" : "warning";
  const text = isSecondary && lagMs !== null ? `lag ${lagMs > 0 ? duration(lagMs) : "0 s"}` : state.toLowerCase();
  return html`<span class="pill ${tone}" data-tip="${`Member ${id}, ${state.toLowerCase()}\n${host}`}">${text}</span>`;
}

function shards(status: ClusterStatus): Markup {
  const rows = status.shards.map(
    ({ name, zones, isDraining, members }) => html`<li>${shardLabel(status, name)}
      <span class="tags">${zones.map((zone) => html`<span class="tag">${zone}</span>`)}
      ${isDraining && html`<span class="pill warning">draining</span>`}</span>
      <span class="members">${members.map(member)}</span></li>`,
  );
  return html`<ul class="rows shards">${rows}</ul>`;
}

function migration(
  status: ClusterStatus,
  { ns, range, from, to, state, detail, documents, atMs }: MigrationState,
): Markup {
  const outcome = {
    running: html`<span class="pill busy">${detail || state}</span>`,
    failed: html`<span class="pill bad">failed ${ago(status, atMs)}</span>`,
    done: html`<span class="muted">${ago(status, atMs)}</span>`,
  };
  return html`<li data-tip="${`${ns}\n${range}\n${detail}`.trim()}">
    <span>${shardLabel(status, from)} <span class="muted">→</span> ${shardLabel(status, to)}</span>${outcome[state]}
    <small>${ns} · ${range}</small><small>${state !== "failed" && counted(documents, "document")}</small></li>`;
}

function slowQuery(status: ClusterStatus, { atMs, ns, durationMs, plan, command }: SlowQuery): Markup {
  return html`<tr><td class="took">${duration(durationMs)}</td><td data-tip="${ns}">${ns}</td>
    <td data-tip="${command}"><code>${command}</code></td><td class="muted" data-tip="${plan}">${plan}</td>
    <td class="muted">${ago(status, atMs)}</td></tr>`;
}

/** Returns the content of each element of the page, by its id. */
export function panelsOf(status: ClusterStatus, rates?: OperationCounts): Record<string, Markup> {
  const { gaps, migrations, slowQueries } = status;
  const moves = migrations.slice(0, SHOWN_MIGRATIONS).map((each) => migration(status, each));
  const slow = slowQueries.map((each) => slowQuery(status, each));
  return {
    server: html`${serverLine(status)}`,
    gaps: html`${gaps.map((gap) => html`<p>${gap}</p>`)}`,
    figures: figures(status, rates),
    collections: collections(status),
    shards: shards(status),
    migrations: moves.length > 0 ? html`<ul class="rows moves">${moves}</ul>` : nothing("No chunk has moved yet."),
    slow:
      slow.length > 0 ? html`<table><tbody>${slow}</tbody></table>` : nothing("Nothing has taken longer than slowms."),
  };
}
