import { stripVTControlCharacters } from 'node:util';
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
  const width = (text: string): number => stripVTControlCharacters(text).length;
  for (const row of texts) row.forEach((text, column) => (widths[column] = Math.max(widths[column] ?? 0, width(text))));
  const line = (row: string[]): string =>
    row.map((text, column) => text + ' '.repeat(widths[column]! - width(text))).join('  ');
  return texts.map((row) => line(row).trimEnd()).join('\n');
}

export const plural = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

/** `a, b, c and 4 more`. */
export const some = (names: string[], most = 5): string =>
  names.slice(0, most).join(', ') + (names.length > most ? ` and ${names.length - most} more` : '');

/** Rounded as people say it: `40 s`, `12 min`, `2 h 5 min`. */
export function formatDuration(ms: number): string {
  const [seconds, minutes, hours] = [Math.ceil(ms / 1000), Math.round(ms / 60_000), Math.round(ms / 3_600_000)];
  if (seconds < 100) return `${seconds} s`;
  if (minutes < 100) return `${minutes} min`;
  return hours < 48 ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : `${Math.round(hours / 24)} days`;
}

/** As one word that a shell would take literally, for commands that the user may paste. */
export const shellWord = (text: string): string =>
  /^[\w./:=-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;

/** Sorts chunk-2 before chunk-10. */
export function byName<T extends { name: string }>(items: T[]): T[] {
  const { compare } = new Intl.Collator('en', { numeric: true });
  return items.toSorted((a, b) => compare(a.name, b.name));
}
