// Draws docs/cpu.svg from the table of CPU per packet in docs/performance.md.
import { readFileSync, writeFileSync } from 'node:fs';
import { inProject } from '../test/support/project.js';

const [LABELS, PANEL, BAR, ROW, TOP] = [200, 230, 170, 24, 52];

const table = /^\| CPU added per packet[^]*?\n\n/m.exec(
  readFileSync(inProject('docs/performance.md'), 'utf8'),
)[0];
const [[, ...loads], , ...rows] = table
  .trim()
  .split('\n')
  .map((line) =>
    line
      .replace(/[`*]/g, '')
      .split('|')
      .slice(1, -1)
      .map((cell) => cell.trim()),
  );
/** Each cell ends in its share of nfpcapd's. */
const meters = rows.map(([name, ...cells]) => ({
  name,
  shares: cells.map((cell) => /: (-?[\d.]+)$/.exec(cell)?.[1]),
}));
const most = Math.max(...meters.flatMap(({ shares }) => shares.map((share) => Number(share ?? 0))));

const text = (x, y, words, more = '') => `<text x="${x}" y="${y}" ${more}>${words}</text>`;
const parts = [
  text(12, 20, "CPU added per packet, as a share of nfpcapd's. Less is better.", 'font-weight="bold"'),
];
for (const [i, load] of loads.entries())
  parts.push(text(LABELS + i * PANEL, TOP - 8, load, 'fill="#57606a"'));
for (const [row, { name, shares }] of meters.entries()) {
  const y = TOP + row * ROW;
  parts.push(text(LABELS - 10, y + 14, name, 'text-anchor="end"'));
  for (const [i, share] of shares.entries()) {
    const [x, width] = [LABELS + i * PANEL, Math.round((BAR * Math.max(0, Number(share ?? 0))) / most)];
    const fill = name.startsWith('Weir') ? '#0969da' : '#afb8c1';
    parts.push(`<rect x="${x}" y="${y + 2}" width="${width}" height="16" fill="${fill}"/>`);
    parts.push(text(x + width + 5, y + 14, share ?? 'not run'));
  }
}
const size = `width="${LABELS + loads.length * PANEL}" height="${TOP + meters.length * ROW + 10}"`;
writeFileSync(
  inProject('docs/cpu.svg'),
  `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13" fill="#1f2328">
<rect ${size} fill="#fff"/>\n${parts.join('\n')}\n</svg>\n`,
);
