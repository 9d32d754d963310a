// A `promtool test rules` case for each alert: when it fires and with what words, and what must leave it silent.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchDir } from '../cluster/fixtures.js';
import { CASES } from './monitoring/alert-cases.js';
import { RULES, RULES_FILE } from './monitoring/viewer.js';
import { run } from './tools.js';

function promtoolTest({ alert, series, silent = [], fires = {} }) {
  const rule = RULES.find((it) => it.alert === alert);
  const expected = ([labels, description]) => ({
    exp_labels: { ...labels, ...rule.labels },
    exp_annotations: { ...rule.annotations, description },
  });
  const moments = [...silent.map((minute) => [minute, []]), ...Object.entries(fires)];
  return {
    interval: '1m',
    input_series: Object.entries(series).map(([series, values]) => ({ series, values })),
    alert_rule_test: moments.map(([minute, all]) => ({
      eval_time: `${minute}m`,
      alertname: alert,
      exp_alerts: all.map(expected),
    })),
  };
}

test('every alert has a case in which it is silent, and one in which it fires', () => {
  const having = (part) => new Set(CASES.filter((it) => it[part]).map(({ alert }) => alert));
  for (const part of ['silent', 'fires']) expect(having(part)).toEqual(new Set(RULES.map(({ alert }) => alert)));
});

test('promtool accepts the rules, and they pass their cases', async () => {
  expect(await run('promtool', ['check', 'rules', '--lint=all', '--lint-fatal', RULES_FILE])).toContain('SUCCESS');
  const file = join(scratchDir(), 'cases.json');
  writeFileSync(file, JSON.stringify({ rule_files: [RULES_FILE], tests: CASES.map(promtoolTest) }));
  expect(await run('promtool', ['test', 'rules', file])).toContain('SUCCESS');
});
