// Asks Prometheus what Grafana and the alerting rules would ask it, from the files that the chart ships.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, vi } from 'vitest';
import { parse } from 'yaml';

const chart = join(import.meta.dirname, '../../../charts/ashlar');
export const RULES_FILE = join(chart, 'rules/alerts.yaml');
export const RULES = parse(readFileSync(RULES_FILE, 'utf8')).groups.flatMap(({ rules }) => rules);
const DASHBOARDS = readdirSync(join(chart, 'dashboards')).map((name) =>
  JSON.parse(readFileSync(join(chart, 'dashboards', name), 'utf8')),
);

const eventually = (assertion) => vi.waitFor(assertion, { timeout: 60_000, interval: 300 });
const fill = (text, variables) => text.replace(/\$(\w+)/g, (_, name) => variables[name] ?? expect.fail(`no $${name}`));

// An expected value is a number, or one of these. `seconds` is the length of the window.
export const between = (least, most) => (value) => value >= least && value <= most;
export const about = (expected) => between(0.85 * expected, 1.15 * expected);
/** A rate that adds up to `total` over the window. `total` may be a function that finds it. */
export const rateOf = (total) => (value, seconds) => increaseOf(total)(value * seconds);
export const increaseOf = (total) => async (value) => about(typeof total === 'function' ? await total() : total)(value);

export class Viewer {
  /** Where the window starts that `$__rate_interval` stands for. */
  sinceMs = Date.now();
  #answered = new Set();
  #fired = new Set();

  constructor(prometheus) {
    this.prometheus = prometheus;
  }

  /**
   * Waits until each panel, by title, shows just the given lines, by legend. With `peak`, a line's value is its highest
   * in the window. The other options are the dashboard's variables.
   */
  async shows(uid, panels, { peak, ...variables } = {}) {
    for (const [title, lines] of Object.entries(panels)) {
      const { targets } = this.#dashboard(uid).panels.find((panel) => panel.targets && panel.title === title);
      const expected = Object.keys(lines).map((legend) => `${legend}: as expected`);
      const drawn = await eventually(async () => {
        const [now, verdicts, telling] = [Date.now(), [], []];
        const seconds = (now - this.sinceMs) / 1000;
        const window = `${now - this.sinceMs}ms`;
        for (const { expr, legendFormat, refId } of targets) {
          const query = fill(expr, { ...variables, __rate_interval: window });
          const answer = await this.prometheus.query(peak ? `max_over_time((${query})[${window}:500ms])` : query, now);
          for (const { labels, value } of answer) {
            const legend = legendFormat.replace(/{{(\w+)}}/g, (_, label) => labels[label] ?? '').trim();
            const line = lines[legend];
            const right = typeof line === 'function' ? await line(value, seconds) : line === value;
            verdicts.push(`${legend}: ${right ? 'as expected' : `${value}, in a window of ${seconds} s`}`);
            if (value > 0) telling.push(`${uid}: ${title}: ${refId}`);
          }
        }
        expect(verdicts.sort(), `${uid}: ${title}`).toEqual(expected.sort());
        return telling;
      });
      for (const query of drawn) this.#answered.add(query);
    }
  }

  /** Waits until a variable's menu has just these values. */
  async offers(uid, name, variables, values) {
    const { query } = this.#dashboard(uid).templating.list.find((variable) => variable.name === name);
    const [, selector, label] = /^label_values\((.*), (\w+)\)$/.exec(fill(query, variables));
    await eventually(async () => expect(await this.prometheus.labelValues(label, selector)).toEqual(values.toSorted()));
    this.#answered.add(`${uid}: $${name}`);
  }

  /**
   * Waits until each alert's expression gives a series for each set of labels, and no other. Then no alert may hold
   * that has not been expected so far.
   */
  async alerts(expected) {
    for (const [name, sets] of Object.entries(expected)) {
      const matchers = sets.map((labels) => expect.objectContaining(labels));
      await eventually(async () => {
        const found = await this.#instances(RULES.find(({ alert }) => alert === name));
        expect(found, name).toEqual(expect.arrayContaining(matchers));
        expect(found, name).toHaveLength(sets.length);
      });
      if (sets.length > 0) this.#fired.add(name);
    }
    for (const rule of RULES.filter(({ alert }) => !this.#fired.has(alert)))
      await eventually(async () => expect(await this.#instances(rule), rule.alert).toEqual([]));
  }

  /** The queries that have never given an expected answer other than zero. */
  unchecked() {
    const queries = DASHBOARDS.flatMap(({ uid, panels, templating }) => [
      ...panels.flatMap(({ title, targets = [] }) => targets.map(({ refId }) => `${uid}: ${title}: ${refId}`)),
      ...templating.list.filter(({ type }) => type === 'query').map(({ name }) => `${uid}: $${name}`),
    ]);
    const alerts = RULES.map(({ alert }) => alert);
    return [...queries.filter((it) => !this.#answered.has(it)), ...alerts.filter((it) => !this.#fired.has(it))];
  }

  #dashboard(uid) {
    return DASHBOARDS.find((dashboard) => dashboard.uid === uid);
  }

  async #instances({ expr }) {
    return (await this.prometheus.query(expr)).map(({ labels }) => labels);
  }
}
