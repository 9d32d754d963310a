import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { transform } from 'esbuild';

const SOURCE = join(import.meta.dirname, '../../../src/protocol/rounds');

/** Each takes one repair out again, as pairs of the shipped text and what replaces it. */
export const FAULTS = {
  tie: [
    ['this.sent ?? replies[0]!', 'this.before ?? replies[0]!'],
    ['const { value, round, rival } = top;', 'const { value, round, rival } = (this.before = top);'],
  ],
  content: [['a.serial === b.serial && a.writer === b.writer', 'a.content === b.content']],
  insist: [['if (value.receipts.some((receipt) => this.owns(receipt))) return value;', '']],
  'no-contest': [
    ['this.sent = { value, round, rival: round };\n    this.contesting = true;', 'this.propose({ value, round });'],
  ],
  overwritten: [['else if (!change || this.owns(value) ||', 'else if (!change || this.first ||']],
};

/** Builds a temporary copy of the core, with a fault put back if one is named, and loads it. */
export async function loadCore(fault) {
  const dir = await mkdtemp(join(tmpdir(), 'ashlar-rounds-'));
  try {
    const unused = new Map(fault ? FAULTS[fault] : []);
    for (const name of ['tuple', 'client']) {
      let text = await readFile(join(SOURCE, `${name}.ts`), 'utf8');
      for (const [shipped, faulty] of unused) {
        if (text.includes(shipped)) unused.delete(shipped);
        text = text.replace(shipped, faulty);
      }
      const { code } = await transform(text.replace('./tuple.js', './tuple.mjs'), { loader: 'ts' });
      await writeFile(join(dir, `${name}.mjs`), code);
    }
    if (unused.size > 0) throw new Error(`the core no longer contains ${[...unused.keys()]}; update the fault`);
    const load = (name) => import(pathToFileURL(join(dir, `${name}.mjs`)).href);
    return { ...(await load('tuple')), ...(await load('client')) };
  } finally {
    await rm(dir, { recursive: true });
  }
}
