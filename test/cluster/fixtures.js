// Ties the harness to vitest: clean-up, logs on failure, and assertions that several files share.
import { mkdirSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished } from 'vitest';
import { Cluster, temporaryDir } from './harness.js';

const explainFailure = (cluster) =>
  onTestFinished(({ task }) => {
    if (task.result?.state === 'fail') console.error(cluster.logs());
  });

/** One cluster for the tests of a file or group, each of which must leave it healthy. */
export function sharedCluster(options) {
  const cluster = new Cluster();
  beforeAll(() => Object.assign(cluster, { dir: temporaryDir() }).open(options));
  beforeEach(() => void explainFailure(cluster));
  afterAll(() => cluster.destroy());
  return cluster;
}

/** A cluster for the running test alone. */
export function ownCluster(options, dir = temporaryDir()) {
  const cluster = new Cluster(dir);
  onTestFinished(() => cluster.destroy());
  explainFailure(cluster);
  return cluster.open(options);
}

export function scratchDir() {
  const dir = temporaryDir();
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

/** An expected failure: that exit code, and a message that names the cause, with no stack trace. */
export function expectRefusal({ code, stderr }, exitCode, cause) {
  expect(stderr).toMatch(cause);
  expect(stderr).toMatch(/^ashlar: /m);
  expect(stderr).not.toMatch(/^\s+at .*:\d+/m);
  expect(code, stderr).toBe(exitCode);
}

/** Fails if `promise` settles within `ms`. A slow machine can only make this pass. */
export async function expectToWait(promise, ms = 1000) {
  const settled = promise.then(
    () => 'finished',
    (error) => `failed: ${error.message}`,
  );
  expect(await Promise.race([settled, sleep(ms, 'waiting')])).toBe('waiting');
}

/** Compares by the first byte that differs: a diff of megabytes would take minutes to print. */
export function expectBytes(actual, expected) {
  expect(actual.length).toBe(expected.length);
  const firstDifference = actual.equals(expected) ? 'none' : actual.findIndex((byte, at) => byte !== expected[at]);
  expect(firstDifference).toBe('none');
}

/** Creates a volume that starts with `data`, and leaves no client on it. */
export async function volumeWith(cluster, name, data, parameters) {
  await cluster.createVolume(name, data.length, parameters);
  const client = await cluster.connect(name);
  await client.write(0, data);
  await client.close();
}

export async function expectContent(cluster, name, data, gateway) {
  const client = await cluster.connect(name, gateway);
  expectBytes(await client.read(0, data.length), data);
  await client.close();
}

/** As if its disk had been replaced. */
export function wipe(dir) {
  rmSync(dir, { recursive: true });
  mkdirSync(dir);
}
