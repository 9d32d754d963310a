import { AshlarError } from './errors.js';

/** A user's text for a message: escaped, and cut short if it is long. */
export const quote = (text: string): string => JSON.stringify(text.length > 140 ? `${text.slice(0, 140)}...` : text);

/** `number` times `unit`, rounded up. Floating point would make 1.1G one byte too many. */
function scale(number: string, unit: bigint): number {
  const [whole = '', fraction = ''] = number.split('.');
  const divisor = 10n ** BigInt(fraction.length);
  return Number((BigInt(whole + fraction) * unit + divisor - 1n) / divisor);
}

const NUMBER = String.raw`(\d{1,30}(?:\.\d{1,30})?|\.\d{1,30})`;
const SIZE = new RegExp(String.raw`^${NUMBER}\s*(?:([kmgtp])(i)?)?b?$`);
const PREFIXES = 'kmgtp';

/** Reads bytes. As in Kubernetes, `G` is 10^9 and `Gi` is 2^30; case, a space and a final `B` do not matter. */
export function parseSize(text: string): number {
  const [, number, prefix, binary] = SIZE.exec(text.trim().toLowerCase()) ?? [];
  if (number === undefined) {
    throw new AshlarError('invalid', `${quote(text)} is not a size: write it like 1.5Gi, 500M or 1000000`);
  }
  const bytes = scale(number, (binary ? 1024n : 1000n) ** BigInt(prefix ? PREFIXES.indexOf(prefix) + 1 : 0));
  if (!Number.isSafeInteger(bytes)) throw new AshlarError('invalid', `the size ${quote(text)} is too large`);
  return bytes;
}

/** Rounded for people to read: `1.5 GiB`. */
export function formatSize(bytes: number): string {
  let [value, power] = [bytes, 0];
  for (; value >= 1023.995 && power < PREFIXES.length; power++) value /= 1024;
  return `${Number(value.toFixed(2))} ${power ? `${PREFIXES.charAt(power - 1).toUpperCase()}iB` : 'B'}`;
}

const MILLISECONDS: Record<string, bigint> = { ms: 1n, s: 1000n, m: 60_000n, h: 3_600_000n, d: 86_400_000n };
const DURATION_PART = new RegExp(String.raw`${NUMBER}\s*(ms|s|m|h|d)\s*`, 'gy');
/** A timer set for longer than 2^31 ms fires at once. */
export const MAX_DURATION_MS = 24 * 86_400_000;

/** Reads milliseconds from `500ms`, `30s` or `1h30m`. Only 0 may go without a unit. */
export function parseDuration(text: string): number {
  const tidy = text.trim().toLowerCase();
  if (tidy === '0') return 0;
  let [total, read] = [0, 0];
  for (const [part, number, unit] of tidy.matchAll(DURATION_PART)) {
    total += scale(number!, MILLISECONDS[unit!]!);
    read += part.length;
  }
  if (read === 0 || read < tidy.length) {
    throw new AshlarError('invalid', `${quote(text)} is not a duration: write it like 500ms, 30s, 10m or 1h30m`);
  }
  if (total > MAX_DURATION_MS) {
    throw new AshlarError('invalid', `the duration ${quote(text)} is too long: the limit is 24d`);
  }
  return total;
}

/** Reads a count written in decimal digits. */
export function parseCount(text: string, least: number, most: number): number {
  const count = /^\d+$/.test(text.trim()) ? Number(text) : NaN;
  if (count >= least && count <= most) return count;
  throw new AshlarError('invalid', `${quote(text)} is not a whole number from ${least} to ${most}`);
}
