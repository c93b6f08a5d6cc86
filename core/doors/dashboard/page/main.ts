// Polls the status, and keeps the page up with it.
import { type ClusterStatus, ratesBetween } from "../../status/types.ts";
import { RateChart } from "./chart.ts";
import { panelsOf } from "./panels.ts";

const POLL_MS = 1000;
/** A cluster that is slow to read is asked less often, so that watching it takes little from it. */
const REST_FACTOR = 2;
const MAX_REST_MS = 5000;
const TIP_OFFSET = 14;

function element(id: string): HTMLElement {
  return document.getElementById(id) as HTMLElement;
}

const chart = new RateChart(element("rates") as HTMLCanvasElement);
let previous: ClusterStatus | undefined;

/** Changes only what differs, so that selections, scrolling and animations go on. */
function patch(shown: Node, wanted: Node): void {
  const children = Array.from(wanted.childNodes);
  while (shown.childNodes.length > children.length) shown.lastChild?.remove();
  for (const [at, child] of children.entries()) {
    const old = shown.childNodes[at];
    if (!old) shown.appendChild(child);
    else if (!old.cloneNode().isEqualNode(child.cloneNode())) old.replaceWith(child);
    else if (!old.isEqualNode(child)) patch(old, child);
  }
}

function show(status: ClusterStatus): void {
  const rates = previous && ratesBetween(previous, status);
  previous = status;
  if (rates) chart.add(status.takenAtMs, rates);
  for (const [id, markup] of Object.entries(panelsOf(status, rates))) {
    const template = document.createElement("template");
    template.innerHTML = markup.source;
    patch(element(id), template.content);
  }
}

function showLink(text: string, isLive: boolean): void {
  element("link").textContent = text;
  element("link").className = `pill ${isLive ? "good" : "bad"}`;
  document.body.classList.toggle("stale", !isLive);
}

async function refresh(): Promise<void> {
  // The page's own address may hold a password, which `fetch` refuses.
  const response = await fetch(`${location.origin}${location.pathname}status.json`).catch(() => undefined);
  if (!response?.ok) return showLink(response?.status === 401 ? "logged out" : "disconnected", false);
  show(await response.json());
  showLink("live", true);
}

async function poll(): Promise<void> {
  const startMs = performance.now();
  try {
    if (!document.hidden || !previous) await refresh();
  } finally {
    setTimeout(poll, Math.min(Math.max(POLL_MS, REST_FACTOR * (performance.now() - startMs)), MAX_REST_MS));
  }
}

function showTip({ target, clientX, clientY }: MouseEvent): void {
  const tip = element("tip");
  const text = target instanceof Element ? target.closest<HTMLElement>("[data-tip]")?.dataset.tip : undefined;
  tip.hidden = !text;
  tip.textContent = text ?? "";
  tip.style.left = `${Math.max(Math.min(clientX + TIP_OFFSET, innerWidth - tip.offsetWidth - 2 * TIP_OFFSET), 0)}px`;
  tip.style.top = `${Math.min(clientY + TIP_OFFSET, innerHeight - tip.offsetHeight)}px`;
}

document.addEventListener("mousemove", showTip);
void poll();
