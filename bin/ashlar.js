#!/usr/bin/env node
import { existsSync } from 'node:fs';

const main = new URL('../dist/cli/main.js', import.meta.url);
if (existsSync(main)) {
  await import(main);
} else {
  console.error('ashlar: this checkout is not built yet: run `npm run build` in it');
  process.exitCode = 1;
}
