// The operation rates of the last minutes.
import { Chart, Filler, Legend, LinearScale, LineController, LineElement, PointElement, Tooltip } from "chart.js";
import { duration, whole } from "../../../base/display/figures.ts";
import { COUNTED_OPERATIONS, type OperationCounts } from "../../status/types.ts";

const COLORS = ["#5b8def", "#2fc4b2", "#f2b134", "#ef6f8e", "#a585f5", "#8793ab"];
const MIN_WINDOW_MS = 20_000;
const MAX_WINDOW_MS = 180_000;
const MUTED = "#8590a8";
const GRID = "#8590a826";

Chart.register(Filler, Legend, LinearScale, LineController, LineElement, PointElement, Tooltip);
Object.assign(Chart.defaults, { color: MUTED, animation: false, maintainAspectRatio: false });
Object.assign(Chart.defaults.font, { family: "Inter, system-ui, sans-serif", size: 11 });

function age(offsetMs: number | string | null): string {
  return Number(offsetMs) === 0 ? "now" : `${Math.round(-Number(offsetMs) / 1000)} s`;
}

export class RateChart {
  private readonly chart: Chart<"line">;
  private history: { atMs: number; rates: OperationCounts }[] = [];

  constructor(canvas: HTMLCanvasElement) {
    const datasets = COUNTED_OPERATIONS.map((label, at) => ({
      label,
      data: [],
      borderColor: COLORS[at],
      backgroundColor: `${COLORS[at]}1f`,
      fill: "origin",
      cubicInterpolationMode: "monotone" as const,
    }));
    this.chart = new Chart(canvas, {
      type: "line",
      data: { datasets },
      options: {
        elements: { point: { radius: 0 }, line: { borderWidth: 1.75 } },
        interaction: { mode: "index", intersect: false },
        scales: {
          x: {
            type: "linear",
            min: -MIN_WINDOW_MS,
            max: 0,
            grid: { display: false },
            ticks: { callback: age, maxTicksLimit: 6, includeBounds: false },
          },
          y: {
            beginAtZero: true,
            suggestedMax: 10,
            grid: { color: GRID },
            border: { display: false },
            ticks: { maxTicksLimit: 5 },
          },
        },
        plugins: {
          legend: { position: "bottom", labels: { boxWidth: 7, boxHeight: 7, padding: 9 } },
          tooltip: {
            callbacks: {
              title: ([{ parsed }]) => `${duration(-(parsed.x ?? 0))} ago`,
              label: ({ dataset, parsed }) => `${dataset.label}: ${whole(parsed.y ?? 0)}`,
            },
          },
        },
      },
    });
  }

  add(nowMs: number, rates: OperationCounts): void {
    const { chart } = this;
    this.history = [...this.history.filter(({ atMs }) => nowMs - atMs <= MAX_WINDOW_MS), { atMs: nowMs, rates }];
    for (const [at, kind] of COUNTED_OPERATIONS.entries()) {
      chart.data.datasets[at].data = this.history.map(({ atMs, rates }) => ({ x: atMs - nowMs, y: rates[kind] }));
    }
    Object.assign(chart.options.scales?.x ?? {}, { min: Math.min(this.history[0].atMs - nowMs, -MIN_WINDOW_MS) });
    chart.update();
  }
}
