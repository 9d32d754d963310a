// Puts each known fault into a copy of the build, and demands that the simulator catches it. Arguments select by name.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MUTATIONS } from './mutations.js';

const SEEDS = 5000;
const root = join(import.meta.dirname, '../..');
const copy = mkdtempSync(join(tmpdir(), 'ashlar-mutants-'));

const simulate = (...args) =>
  spawnSync(process.execPath, [join(copy, 'test/sim/main.js'), ...args.map(String)], { encoding: 'utf8' });

function withEdits(edits, action) {
  const originals = new Map();
  try {
    for (const [name, text, replacement] of edits) {
      const file = join(copy, 'dist', name);
      const source = readFileSync(file, 'utf8');
      const parts = source.split(text);
      if (parts.length !== 2) throw new Error(`${name} has ${parts.length - 1} of "${text}": update mutations.js`);
      if (!originals.has(file)) originals.set(file, source);
      writeFileSync(file, parts.join(replacement));
    }
    return action();
  } finally {
    for (const [file, source] of originals) writeFileSync(file, source);
  }
}

/** Gives how the fault was caught. */
function hunt({ edits, part }) {
  const { stdout, stderr } = withEdits(edits, () => simulate('--count', SEEDS, '--only', part, '--max-failures', 1));
  const [, seed, violation] = /^FAILED --seed (\d+) --only \w+: (.*)/m.exec(stdout) ?? [];
  if (!seed) throw new Error(stderr || `it survived ${SEEDS} seeds`);
  if (/is not defined|is not a function/.test(violation)) throw new Error(`the edit is broken: ${violation}`);
  const control = simulate('--from', seed, '--count', 1, '--only', part);
  if (control.status !== 0) throw new Error(`seed ${seed} fails without the fault too`);
  return `seed ${seed}: ${violation.slice(0, 100)}`;
}

try {
  for (const path of ['package.json', 'src', 'dist', 'test/sim'])
    cpSync(join(root, path), join(copy, path), { recursive: true });
  symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'));
  const words = process.argv.slice(2);
  const chosen = MUTATIONS.filter(({ name }) => words.length === 0 || words.some((word) => name.includes(word)));
  if (chosen.length === 0) throw new Error(`no fault has ${words.join(' or ')} in its name`);
  for (const { edits } of chosen) withEdits(edits, () => {});
  for (const mutation of chosen) {
    try {
      console.log(`caught  ${mutation.name}\n        ${hunt(mutation)}`);
    } catch (error) {
      console.log(`MISSED  ${mutation.name}\n        ${error.message}`);
      process.exitCode = 1;
    }
  }
} finally {
  rmSync(copy, { recursive: true, force: true });
}
