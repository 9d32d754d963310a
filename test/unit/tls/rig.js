import { expect, onTestFinished } from 'vitest';
import { LOOPBACK, reserveFreePort } from '../../../src/dev/ports.js';
import { createAuthority, filesOf, issue } from '../../../src/tls/authority.js';
import { Credentials } from '../../../src/tls/credentials.js';

export const DAY = 86_400_000;
export const EXPIRED = { now: Date.now() - 2 * DAY };
export const ours = await createAuthority({ lifetimeMs: 9 * DAY });
export const theirs = await createAuthority({ lifetimeMs: 9 * DAY });

export const eventually = (read) => expect.poll(read, { timeout: 45_000 });
export const freeAddress = async () => `${LOOPBACK}:${await reserveFreePort()}`;

export function recordingLog() {
  const lines = [];
  const add = (fields, message) => lines.push(JSON.stringify({ ...fields, message }));
  return { lines, debug: add, info: add, warn: add, error: add };
}

export async function filesFor(role, name, { by = ours, trusting = [by], ...validity } = {}) {
  const leaf = await issue(by, { role, name }, { lifetimeMs: DAY, ...validity });
  return filesOf(
    leaf,
    trusting.map(({ certificate }) => certificate),
  );
}

export async function credentialsFor(role, name, how, log = recordingLog()) {
  const credentials = new Credentials(await filesFor(role, name, how), log);
  onTestFinished(() => credentials.close());
  return credentials;
}

/** The reasons that have been counted. */
export const refused = ({ refusals }) => [...refusals.counts].flatMap(([reason, count]) => (count > 0 ? [reason] : []));
