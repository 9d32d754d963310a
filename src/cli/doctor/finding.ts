/** One thing that was checked. `fail` keeps Ashlar from working, or data from being safe; `warn` does not yet. */
export interface Finding {
  level: 'ok' | 'warn' | 'fail';
  subject: string;
  message: string;
  /** What to do about it. Empty when it is `ok`. */
  fix: string;
}

export const about = (subject: string): Record<Finding['level'], (message: string, fix?: string) => Finding> => ({
  ok: (message) => ({ level: 'ok', subject, message, fix: '' }),
  warn: (message, fix = '') => ({ level: 'warn', subject, message, fix }),
  fail: (message, fix = '') => ({ level: 'fail', subject, message, fix }),
});

/** Whether a version such as `v1.29.3+k3s1` or `6.1.0-18-amd64` is older than `major.minor`. */
export function isOlder(version: string, major: number, minor: number): boolean {
  const [first = 0, second = 0] = (version.match(/\d+/g) ?? []).map(Number);
  return first < major || (first === major && second < minor);
}
