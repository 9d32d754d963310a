import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ruleGroups } from '../../../monitoring/alerts.js';
import { generatedFiles } from '../../../monitoring/generate.js';
import { allMetrics } from '../../../monitoring/reference.js';

const root = join(import.meta.dirname, '../../..');
const read = (...path) => readFileSync(join(root, ...path), 'utf8');
const textsIn = (dir) =>
  readdirSync(join(root, dir), { recursive: true })
    .filter((name) => /\.\w+$/.test(name) && !name.startsWith('generated'))
    .map((name) => read(dir, name));
const metrics = allMetrics().map(({ name }) => name);

test('the reference, the dashboards and the rules are what `npm run monitoring` generates', async () => {
  const files = await generatedFiles();
  for (const [path, text] of files) expect(readFileSync(path, 'utf8'), path).toBe(text);
  expect(textsIn('charts/ashlar/dashboards')).toHaveLength(files.filter(([path]) => path.endsWith('.json')).length);
});

test('the reference has every metric that the source names', () => {
  const named = textsIn('src').flatMap((text) => text.match(/(?<=')ashlar_\w+[a-z](?=')/g) ?? []);
  const families = named.map((name) => name.replace(/(?<=_seconds)_(bucket|sum|count)$/, ''));
  expect(new Set(families)).toEqual(new Set(metrics));
});

test.each(['docs', 'charts/ashlar/dashboards', 'charts/ashlar/rules'])('%s names only metrics that exist', (dir) => {
  const named = textsIn(dir).flatMap((text) => text.match(/\bashlar_\w+[a-z]\b/g) ?? []);
  expect(named.length).toBeGreaterThan(10);
  expect(named.filter((name) => !metrics.includes(name.replace(/_(bucket|sum|count)$/, '')))).toEqual([]);
});

test('every alert has a runbook, which gives its severity and its wait', () => {
  const openings = [...read('docs/alerts.md').matchAll(/^### (\w+)\n\n([^.]+)\./gm)].map((match) => match.slice(1));
  const rules = ruleGroups().flatMap((group) => group.rules);
  const expected = rules.map(({ alert, labels, for: wait }) => [
    alert,
    `**${labels.severity}**, ${wait ? `after ${wait}` : 'at once'}`,
  ]);
  expect(openings).toEqual(expected);
});

test("no dashboard's panels overlap, or run past its edge", () => {
  for (const { uid, panels } of textsIn('charts/ashlar/dashboards').map((text) => JSON.parse(text))) {
    const cells = panels.flatMap(({ gridPos: { x, y, w, h } }) =>
      Array.from({ length: w * h }, (_, n) => [x + (n % w), y + Math.floor(n / w)]),
    );
    expect(new Set(cells.map(String)).size, uid).toBe(cells.length);
    expect(Math.max(...cells.map(([x]) => x)), uid).toBe(23);
  }
});
