// The style sheet of the HTML report.
export const REPORT_STYLE = `
:root { color-scheme: light dark; --page: #f4f6fa; --card: #fff; --line: #e3e8f0; --text: #182033; --muted: #66728a;
  --good: #13875f; --warning: #b06e00; --bad: #d1344b; }
@media (prefers-color-scheme: dark) {
  :root { --page: #0d111a; --card: #151b28; --line: #252e41; --text: #e6ebf5; --muted: #8d99b2;
    --good: #3ed6a2; --warning: #f5b547; --bad: #ff7085; }
}
* { box-sizing: border-box; print-color-adjust: exact; }
body { max-width: 1160px; margin: 0 auto; padding: 32px 20px; background: var(--page); color: var(--text);
  font: 14px/1.5 Inter, system-ui, sans-serif; font-variant-numeric: tabular-nums; }
h1 { margin: 0; font-size: 26px; letter-spacing: -0.02em; }
h2 { margin: 0 0 14px; font-size: 17px; }
h1, h2, dd, code { overflow-wrap: anywhere; }
header p, ul, .legend, summary { color: var(--muted); }
header p { margin: 4px 0 20px; }
ul { margin: 16px 0 0; padding-left: 18px; font-size: 13px; }
a { color: inherit; text-decoration: none; }
a:hover { text-decoration: underline; }
code, pre { font-family: ui-monospace, Menlo, Consolas, monospace; font-size: 0.92em; font-variant-ligatures: none; }
pre { padding: 12px; border-radius: 8px; background: var(--page); overflow-x: auto; }
section { margin-bottom: 16px; padding: 20px 22px; border: 1px solid var(--line); border-radius: 12px;
  background: var(--card); break-inside: avoid; }
table { width: 100%; border-collapse: collapse; }
th, figcaption { color: var(--muted); font-size: 12px; font-weight: 600; text-align: left; }
th, td { padding: 6px 14px 6px 0; border-bottom: 1px solid var(--line); }
.scroll { overflow-x: auto; }
.ranking { min-width: 760px; }
.ranking td:nth-child(2) { width: 33%; }
h2 .score { margin-right: 6px; }
.good { color: var(--good); }
.warning { color: var(--warning); }
.bad { color: var(--bad); }
.tag, .score { display: inline-block; padding: 1px 8px; border-radius: 6px; font-size: 12px; font-weight: 600;
  background: color-mix(in srgb, currentColor 12%, transparent); white-space: nowrap; }
.score { min-width: 42px; font-size: 14px; text-align: center; }
dl { display: grid; grid-template-columns: 165px 1fr; gap: 6px 10px; margin: 0; }
dd { margin: 0; }
.stack { display: flex; width: 110px; height: 12px; border-radius: 3px; overflow: hidden; background: var(--line); }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(230px, 1fr)); gap: 18px 32px;
  margin: 20px 0; }
figure { margin: 0; }
figcaption { margin-bottom: 8px; }
.bars { display: grid; grid-template-columns: fit-content(45%) 1fr 36px; gap: 6px 10px; align-items: center;
  font-size: 12px; }
.bars span { overflow: hidden; text-overflow: ellipsis; white-space: nowrap; }
.track { position: relative; height: 14px; border-radius: 3px; background: var(--page); }
.track i { display: block; height: 100%; border-radius: 3px; }
.track b { position: absolute; top: -3px; bottom: -3px; border-left: 2px solid var(--text); opacity: 0.55; }
.timeline { display: flex; gap: 2px; height: 68px; }
.timeline .stack { flex: 1; flex-direction: column-reverse; height: 100%; border-radius: 2px; }
.legend span { margin-right: 14px; font-size: 12px; white-space: nowrap; }
.legend i { display: inline-block; width: 9px; height: 9px; margin-right: 5px; border-radius: 2px; }
summary { cursor: pointer; }
`;
