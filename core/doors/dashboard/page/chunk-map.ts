// A collection's key space from left to right, with a lane for each shard.
import { byteSize, counted, whole } from "../../../base/display/figures.ts";
import { html, type Markup, shardColor } from "../../../base/display/html.ts";
import { sum } from "../../../base/sum.ts";
import type { ChunkSpan, KeySpan, ShardedCollectionStatus, ShardState } from "../../status/types.ts";

/** Narrower neighbours on one shard are drawn as one. */
const MIN_CHUNK_WIDTH = 0.004;
const MIN_LABEL_DISTANCE = 0.13;
/** The axis beyond this point is kept for the label of the highest key. */
const LAST_LABEL_END = 0.93;

function share(fraction: number): string {
  return `${(100 * fraction).toFixed(3)}%`;
}

function block(span: KeySpan, kind: string, title: string, label?: string): Markup {
  const tip = `${title}\nfrom ${span.min}\nup to ${span.max}`;
  const style = `left:${share(span.start)};width:${share(span.end - span.start)}`;
  return html`<div class="block ${kind}" style="${style}" data-tip="${tip}">${label}</div>`;
}

function chunkBlocks(chunks: readonly ChunkSpan[]): Markup[] {
  const runs: (ChunkSpan & { count: number })[] = [];
  for (const chunk of chunks) {
    const last = runs.at(-1);
    const joins =
      last?.end === chunk.start && last.end - last.start < MIN_CHUNK_WIDTH && last.isJumbo === chunk.isJumbo;
    if (joins) Object.assign(last, { max: chunk.max, end: chunk.end, count: last.count + 1 });
    else runs.push({ ...chunk, count: 1 });
  }
  return runs.map((run) => {
    const title = `${counted(run.count, run.isJumbo ? "jumbo chunk" : "chunk")} on ${run.shard}`;
    return block(run, run.isJumbo ? "chunk jumbo" : "chunk", title);
  });
}

function lane(collection: ShardedCollectionStatus, { name }: ShardState, position: number): Markup {
  const { chunks, moving, orphaned, holdings } = collection;
  const { documents = 0, bytes = 0, orphans = 0 } = holdings.find(({ shard }) => shard === name) ?? {};
  const fullest = Math.max(...holdings.map((holding) => holding.bytes), 1);
  const tip = `${counted(documents, "document")}, ${byteSize(bytes)}\n${counted(orphans, "orphan")}`;
  const blocks = [
    chunkBlocks(chunks.filter(({ shard }) => shard === name)),
    orphaned.filter(({ shard }) => shard === name).map((span) => block(span, "orphaned", "Orphans awaiting deletion")),
    moving.filter(({ from }) => from === name).map((span) => block(span, "leaving", `Moving to ${span.to}`)),
    moving.filter(({ to }) => to === name).map((span) => block(span, "arriving", `Arriving from ${span.from}`)),
  ];
  return html`<div class="lane" style="--shard:${shardColor(position)}"><span class="name">${name}</span>
    <div class="track">${blocks}</div>
    <div class="load" data-tip="${tip}"><span>${whole(documents)}</span>
      <div class="meter"><i style="width:${share(bytes / fullest)}"></i></div></div></div>`;
}

function axis({ chunks, isHashed }: ShardedCollectionStatus): Markup {
  const marks: Pick<KeySpan, "start" | "min">[] = isHashed ? [{ start: 0.5, min: "0" }] : [];
  for (const chunk of isHashed ? [] : chunks) {
    const isClear = chunk.start - (marks.at(-1)?.start ?? 0) >= MIN_LABEL_DISTANCE;
    if (isClear && chunk.start <= LAST_LABEL_END - MIN_LABEL_DISTANCE) marks.push(chunk);
  }
  const labels = marks.map(({ start, min }, at) => {
    const style = `left:${share(start)};width:${share((marks[at + 1]?.start ?? LAST_LABEL_END) - start)}`;
    return html`<span style="${style}" data-tip="${min}">${min.replace(/(, MinKey)+$/, "")}</span>`;
  });
  const [first, last] = isHashed ? ["lowest hash", "highest hash"] : ["MinKey", "MaxKey"];
  return html`<span class="first">${first}</span>${labels}<span class="last">${last}</span>`;
}

export function chunkMap(collection: ShardedCollectionStatus, shards: readonly ShardState[]): Markup {
  const { ns, key, chunks, zones, orphaned, holdings } = collection;
  const total = (measure: "documents" | "bytes" | "orphans"): number => sum(holdings.map((each) => each[measure]));
  const jumbo = chunks.filter(({ isJumbo }) => isJumbo).length;
  const zoneBlocks = zones.map((span) => block(span, "zone", `Zone ${span.zone}`, span.zone));
  const zoneLane = html`<span class="name">zones</span><div class="track">${zoneBlocks}</div>`;
  const facts = [counted(total("documents"), "document"), byteSize(total("bytes")), counted(chunks.length, "chunk")];
  return html`<section class="map"><div class="title"><h2>${ns}</h2><code>${key}</code>
      ${jumbo > 0 && html`<span class="pill bad">${jumbo} jumbo</span>`}
      ${orphaned.length > 0 && html`<span class="pill warning">${counted(total("orphans"), "orphan")}</span>`}
      <p>${facts.join(" · ")}</p>
    </div>
    ${zones.length > 0 && html`<div class="lane zones">${zoneLane}</div>`}
    ${shards.map((shard, position) => lane(collection, shard, position))}
    <div class="lane"><span></span><div class="axis">${axis(collection)}</div></div></section>`;
}
