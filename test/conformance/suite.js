import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const CONTAINER = 'External Storage [Driver: csi.ashlar.storage]';

const escape = (text) => text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');

export const idOf = (name) => createHash('sha256').update(name).digest('hex').slice(0, 8);

/** A test has passed only if the suite counts it so, and ends well. */
export function outcomeOf(exitCode, log) {
  const said = (state) => new RegExp(`\\[(?:${state})\\] (?!in \\[|\\[\\d)(.+)`).exec(log)?.[1];
  if (exitCode === 0 && /^SUCCESS! -- [1-9]\d* Passed/m.test(log)) return { state: 'passed' };
  if (exitCode === 0 && said('SKIPPED')) return { state: 'skipped', reason: said('SKIPPED') };
  return { state: 'failed', reason: said('FAILED|TIMEDOUT|PANICKED') ?? `it gave no verdict, and status ${exitCode}` };
}

/** Kubernetes' e2e.test. Each test has a process of its own, so that its result is kept as soon as it ends. */
export class Suite {
  /** The driver's definitions and the logs go into `dir`. */
  constructor(tools, dir, variants) {
    Object.assign(this, { tools, dir, variants });
    for (const { name, definition } of variants) writeFileSync(this.#definition(name), JSON.stringify(definition));
  }

  /** The names of the tests that the suite defines for the driver. */
  async list() {
    const [log, report] = ['list.log', 'list.json'].map((name) => join(this.dir, name));
    const flags = ['--ginkgo.dry-run', `--ginkgo.focus=${escape(CONTAINER)}`, `--ginkgo.json-report=${report}`];
    const command = this.#command(this.variants.at(-1), flags);
    await this.#spawn(['unshare', '--net', ...command], { HOME: this.dir, PATH: process.env.PATH }, log);
    if (!existsSync(report)) throw new Error(`the suite wrote no list of its tests: see ${log}`);
    const [{ SpecReports }] = JSON.parse(readFileSync(report, 'utf8'));
    // It describes all of Kubernetes' tests, in tens of megabytes.
    rmSync(report);
    const own = SpecReports.filter(({ ContainerHierarchyTexts }) => ContainerHierarchyTexts?.[0] === CONTAINER);
    const texts = own.map((test) => [...test.ContainerHierarchyTexts.slice(1), test.LeafNodeText]);
    return texts.map((parts) => parts.filter(Boolean).join(' '));
  }

  /** Gives the test's `name`, `state`, `seconds` and `log`, and the `reason` if it did not pass. */
  async run(lab, name) {
    const log = join(this.dir, `${idOf(name)}.log`);
    const variant = this.variants.find(({ pattern }) => pattern.test(name));
    const flags = ['--ginkgo.v', '--ginkgo.timeout=20m', `--ginkgo.focus=${escape(`${CONTAINER} ${name}`)}$`];
    const started = performance.now();
    const exitCode = await this.#spawn(lab.inside(this.#command(variant, flags)), lab.env, log);
    const seconds = Math.round((performance.now() - started) / 1000);
    return { name, ...outcomeOf(exitCode, readFileSync(log, 'utf8')), seconds, log };
  }

  #definition(name) {
    return join(this.dir, `${name}.driver.json`);
  }

  #command({ name }, flags) {
    const driver = `--storage.testdriver=${this.#definition(name)}`;
    return [join(this.tools, 'e2e.test'), driver, '--ginkgo.no-color', ...flags];
  }

  async #spawn([program, ...args], env, log) {
    const fd = openSync(log, 'w');
    const child = spawn(program, args, { env, stdio: ['ignore', fd, fd] });
    closeSync(fd);
    return (await once(child, 'exit'))[0];
  }
}
