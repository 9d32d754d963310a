// The README's chart: a panel of bars for each workload, each to its own scale.
import { labelOf, rounded } from './workloads.js';

const LOOKS = {
  ashlar: { label: 'Ashlar', fill: '#1f6feb' },
  'ashlar-tls': { label: 'Ashlar with TLS', fill: '#79b8ff' },
  ceph: { label: 'Ceph RBD', fill: '#d1493f' },
  nbdkit: { label: 'One copy (nbdkit)', fill: '#afb8c1' },
};
const COLUMNS = 2;
const PANEL_WIDTH = 410;
const LABEL_WIDTH = 120;
const LONGEST_BAR = 210;
const LINE = 20;
const MARGIN = 16;

function panel(row, systems, x, y) {
  const most = Math.max(...systems.map((system) => row[system].median));
  const bars = systems.map((system, n) => {
    const { label, fill } = LOOKS[system];
    const width = Math.round((LONGEST_BAR * row[system].median) / most);
    const baseline = (n + 1) * LINE;
    return (
      `<text y="${baseline}">${label}</text>` +
      `<rect x="${LABEL_WIDTH}" y="${baseline - 12}" width="${width}" height="15" fill="${fill}"/>` +
      `<text x="${LABEL_WIDTH + width + 6}" y="${baseline}">${rounded(row[system].median)}</text>`
    );
  });
  return `<g transform="translate(${x} ${y})"><text font-weight="bold">${labelOf(row)}</text>\n${bars.join('\n')}</g>`;
}

/** An SVG document, from the rows of `speed`. */
export function drawChart(rows, systems) {
  const panelHeight = (systems.length + 2) * LINE;
  const width = COLUMNS * PANEL_WIDTH + MARGIN;
  const height = Math.ceil(rows.length / COLUMNS) * panelHeight + MARGIN;
  const panels = rows.map((row, n) =>
    panel(row, systems, MARGIN + (n % COLUMNS) * PANEL_WIDTH, MARGIN + 12 + Math.floor(n / COLUMNS) * panelHeight),
  );
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" ` +
      'font-family="sans-serif" font-size="12" fill="#1f2328">',
    '<title>The rates of six workloads. Longer is better.</title>',
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    ...panels,
    '</svg>\n',
  ].join('\n');
}
