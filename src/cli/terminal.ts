// Colour and redrawn lines. Neither ever reaches a pipe or a file.
import { formatSize } from '../base/units.js';
import { formatDuration } from './output.js';

const COLOURS = { good: 32, warn: 33, bad: 31 };
export type Tone = keyof typeof COLOURS;

const TONES: Record<string, Tone> = { healthy: 'good', up: 'good', degraded: 'warn', unavailable: 'bad', down: 'bad' };
const REDRAW_MS = 200;

export const isTerminal = (stream: NodeJS.WriteStream): boolean => stream.isTTY && process.env.TERM !== 'dumb';

/** For standard output. */
export const paint = (tone: Tone | undefined, text: string): string =>
  tone && isTerminal(process.stdout) && !process.env.NO_COLOR ? `\x1b[${COLOURS[tone]}m${text}\x1b[39m` : text;

/** A health or a server's state, in its colour. */
export const painted = (state: string): string => paint(TONES[state], state);

/** Runs `work`, which may keep one line up to date on standard error. The line is gone afterwards. */
export async function withProgress<T>(work: (show: (line: string) => void) => Promise<T>): Promise<T> {
  const { stderr } = process;
  if (!isTerminal(stderr)) return work(() => {});
  // A line that wrapped could not be drawn over.
  const draw = (line: string): void => void stderr.write(`\r\x1b[K${line.slice(0, (stderr.columns || 80) - 1)}`);
  let [drawnAt, ended] = [-Infinity, false];
  try {
    return await work((line) => {
      if (ended || performance.now() - drawnAt < REDRAW_MS) return;
      drawnAt = performance.now();
      draw(line);
    });
  } finally {
    ended = true;
    draw('');
  }
}

/** `45%  4.5 GiB of 10 GiB  120 MiB/s  47 s left`. A total of 0 is unknown. */
export function progressLine(doneBytes: number, totalBytes: number, elapsedMs: number): string {
  const rate = elapsedMs >= 1000 && doneBytes > 0 ? doneBytes / elapsedMs : 0;
  const speed = rate ? `  ${formatSize(Math.round(rate * 1000))}/s` : '';
  if (totalBytes === 0) return `${formatSize(doneBytes)}${speed}`;
  const left = rate ? `  ${formatDuration((totalBytes - doneBytes) / rate)} left` : '';
  const share = Math.floor((100 * doneBytes) / totalBytes);
  return `${share}%  ${formatSize(doneBytes)} of ${formatSize(totalBytes)}${speed}${left}`;
}
