import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** The names given to `mark()` under a directory of sources, apart from `net`, which the simulator stands in for. */
export function recoveryPaths(directory) {
  const paths = new Set();
  for (const file of readdirSync(directory, { recursive: true }).filter((name) => name.endsWith('.ts'))) {
    const source = readFileSync(join(directory, file), 'utf8');
    if (file.startsWith('net/') || !source.includes('/marks.js')) continue;
    for (const [call] of source.matchAll(/(?<!function |[\w.])mark\([^;]*;/g)) {
      const names = [...call.matchAll(/'([a-z]+\.[a-z-]+)'/g)].map(([, name]) => name);
      if (names.length === 0) throw new Error(`${file} calls mark() without a literal name: ${call}`);
      for (const name of names) paths.add(name);
    }
  }
  return [...paths].sort();
}
