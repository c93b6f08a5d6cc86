// Draws the ratios as bars on a logarithmic axis. A bar to the left of 1 is a workload that the peer wins.

const [WIDTH, LEFT, RIGHT, TOP, ROW] = [760, 250, 60, 56, 20];
const TICKS = [0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500];
const TITLES = { shardlite: "Embedded", "shardlite-sharded": "Embedded, two shards", "shardlite-served": "Served" };

function xOf(ratio) {
  const share = Math.log(ratio / TICKS[0]) / Math.log(TICKS.at(-1) / TICKS[0]);
  return (LEFT + Math.min(Math.max(share, 0), 1) * (WIDTH - LEFT - RIGHT)).toFixed(1);
}

function text(x, y, content, attributes = "") {
  return `<text x="${x}" y="${y}" ${attributes}>${content}</text>`;
}

function drawRow({ workload, peer, ratio }, y) {
  const [from, to] = [xOf(Math.min(ratio, 1)), xOf(Math.max(ratio, 1))];
  return [
    text(LEFT - 10, y + 12, `${workload}, over ${peer}`, 'text-anchor="end"'),
    `<rect x="${from}" y="${y + 2}" width="${(to - from).toFixed(1)}" height="13" ` +
      `fill="${ratio < 1 ? "#c2410c" : "#2f7fbf"}"/>`,
    text(Number(xOf(Math.max(ratio, 1))) + 6, y + 12, `${ratio.toFixed(1)}×`),
  ];
}

export function drawChart(rows) {
  const marks = [];
  let y = TOP;
  for (const [engine, title] of Object.entries(TITLES)) {
    marks.push(text(12, y + 14, title, 'font-weight="bold"'));
    for (const row of rows.filter((each) => each.engine === engine)) {
      y += ROW;
      marks.push(...drawRow(row, y));
    }
    y += ROW + 6;
  }
  const grid = TICKS.flatMap((tick) => [
    `<path d="M${xOf(tick)} ${TOP}V${y}" stroke="${tick === 1 ? "#555" : "#e2e2e2"}"/>`,
    text(xOf(tick), TOP - 6, `${tick}×`, 'text-anchor="middle" fill="#555"'),
  ]);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y + 8}" ` +
      `font-family="sans-serif" font-size="12">`,
    "<title>Shardlite's rate over its faster peer's</title>",
    '<rect width="100%" height="100%" fill="#fff"/>',
    text(12, 22, "Shardlite's rate over its faster peer's.", 'font-size="14"'),
    ...grid,
    ...marks,
    "</svg>\n",
  ].join("\n");
}
