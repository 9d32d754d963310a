import type { Command } from 'commander';
import { globalsOf } from './options.js';

type Cell = string | number;

/** Prints a command's result: `value` under `--json`, else the text. */
export function report<T>(command: Command, value: T, text: (value: T) => string): void {
  process.stdout.write(`${globalsOf(command).json ? JSON.stringify(value, null, 2) : text(value)}\n`);
}

/** Says something that is no part of the result. */
export function note(message: string): void {
  process.stderr.write(`${message}\n`);
}

/** Rows in aligned columns. An empty cell is a dash, so that every row has the same fields. */
export function table(rows: Cell[][]): string {
  const texts = rows.map((row) => row.map((cell) => String(cell) || '-'));
  const widths: number[] = [];
  for (const row of texts) row.forEach((text, column) => (widths[column] = Math.max(widths[column] ?? 0, text.length)));
  const line = (row: string[]): string => row.map((text, column) => text.padEnd(widths[column]!)).join('  ');
  return texts.map((row) => line(row).trimEnd()).join('\n');
}

export const plural = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

/** As one word that a shell would take literally, for commands that the user may paste. */
export const shellWord = (text: string): string =>
  /^[\w./:=-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;

/** Sorts chunk-2 before chunk-10. */
export function byName<T extends { name: string }>(items: T[]): T[] {
  const { compare } = new Intl.Collator('en', { numeric: true });
  return items.toSorted((a, b) => compare(a.name, b.name));
}
