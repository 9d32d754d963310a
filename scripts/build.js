// Strips the types from src/ into dist/. Checking them is `npm run typecheck`.
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { build } from 'esbuild';

const root = join(import.meta.dirname, '..');
const filesIn = (dir, ending) =>
  readdirSync(join(root, dir), { recursive: true })
    .filter((name) => name.endsWith(ending) && !name.startsWith('generated'))
    .map((name) => join(root, dir, name));

const { outputFiles } = await build({
  entryPoints: filesIn('src', '.ts'),
  outbase: join(root, 'src'),
  outdir: join(root, 'dist'),
  format: 'esm',
  platform: 'node',
  target: 'node20',
  write: false,
});

// A running cluster may be loading these files, so each is replaced in one step, and only if it changed.
for (const { path, text } of outputFiles) {
  if (existsSync(path) && readFileSync(path, 'utf8') === text) continue;
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(`${path}.${process.pid}`, text);
  renameSync(`${path}.${process.pid}`, path);
}
const built = new Set(outputFiles.map(({ path }) => path));
for (const path of filesIn('dist', '.js')) if (!built.has(path)) rmSync(path, { force: true });
