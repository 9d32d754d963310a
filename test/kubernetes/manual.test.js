// A newcomer's first hour: the README's commands, the examples and `kubectl ashlar`, each as it is typed.
import { mkdirSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { commandsOf, EXAMPLES, ROOT, shellBlocks } from '../unit/docs/pages.js';
import { enableSnapshots } from './csi-lab.js';
import { Lab } from './lab/lab.js';
import { loadExampleImages } from './manual-images.js';
import { Ashlar } from './scenarios/ashlar.js';
import { pod, runPod } from './scenarios/workloads.js';

const lab = new Lab();
const followed = [];
let [bin, failed] = [];

/** Runs lines of shell in the checkout, with the lab's own home and kubeconfig, and gives the output of each. */
async function type(...lines) {
  const outputs = [];
  for (const line of lines) {
    const path = `${bin}:${lab.env.PATH}:${dirname(process.execPath)}`;
    try {
      outputs.push(await lab.run(['env', `--chdir=${ROOT}`, `PATH=${path}`, 'bash', '-o', 'pipefail', '-ec', line]));
    } catch (error) {
      failed = true;
      throw error;
    }
  }
  return outputs;
}

function follow(example) {
  followed.push(`examples/${example}`);
  return type(...commandsOf(followed.at(-1)));
}

beforeAll(async () => {
  await lab.start(3);
  mkdirSync((bin = join(lab.dir, 'bin')));
  symlinkSync(join(ROOT, 'bin/ashlar.js'), join(bin, 'kubectl-ashlar'));
  await Promise.all([enableSnapshots(lab), loadExampleImages(lab)]);
});
afterAll(async () => {
  if (failed) console.error(await new Ashlar(lab).describe());
  await lab.stop();
});

test('doctor says what a wrong kubelet directory should be, and leaves nothing behind', async () => {
  const [findings] = await type('kubectl ashlar doctor --kubelet-dir /srv/kubelet || echo "exit $?"');
  expect(findings).toMatch(
    /fail +node-2: no kubelet runs in \/srv\/kubelet\n +Fix: .* to \/var\/lib\/kubelet\n[^]*exit 10\n$/,
  );
  const namespaces = (await lab.get('namespaces')).items.filter(({ metadata }) => !metadata.deletionTimestamp);
  expect(namespaces.map(({ metadata }) => metadata.name).join()).not.toContain('doctor');
});

test('doctor says that the nodes lack an image', async () => {
  const [findings] = await type('kubectl ashlar doctor --image localhost/absent:1 || echo "exit $?"');
  expect(findings).toMatch(/fail +node-1: it cannot get the image localhost\/absent:1 [^]*exit 10\n$/);
});

test("the README's commands lead to a volume that is safe", async () => {
  const commands = shellBlocks('README.md').find((block) => block.some((line) => line.startsWith('helm install')));
  const outputs = await type(...commands);
  expect(outputs[0]).toMatch(/node-3: [^]*not installed yet/);
  expect(outputs.at(-1)).toMatch(/^Safe: [^]*Volumes: +1 [^]*Chunk servers: +3 of 3 up/);
});

describe.concurrent('on that cluster', () => {
  test('a claim is written, snapshotted and restored', async () => {
    const written = (await follow('pvc.yaml')).at(-1);
    expect(written).toMatch(/^hello at /);
    await follow('snapshot.yaml');
    expect((await follow('restore.yaml')).at(-1)).toBe(written);
  });

  test('PostgreSQL keeps a table through a restart, and its replicas are found by its claim', async () => {
    const [rows, shown] = (await follow('postgres.yaml')).slice(-2);
    expect(rows).toContain('still here');
    expect(shown).toMatch(/Claim: +default\/data-postgres-0\n[^]*(node-\d +2 +0 +0 +up\n[^]*){3}/);
  });

  test('two nodes share a block device, which can be exported meanwhile, and shows in top', async () => {
    expect((await follow('shared-block.yaml')).at(-1)).toBe('from shared-0\n');
    const image = join(lab.dir, 'shared.img');
    const [, start, top] = await type(
      `kubectl ashlar volume export shared ${image}`,
      `head -c 13 ${image}`,
      'kubectl ashlar top shared --interval 100ms',
    );
    expect(start).toBe('from shared-0');
    expect(top).toMatch(/Z\nVOLUME .*\ndefault\/shared +0B/);
  });

  test('a pod mounts a file system that was imported as a claim', async () => {
    const [files, image] = ['files', 'moved.img'].map((name) => join(lab.dir, name));
    const [, sum] = await type(
      `mkdir ${files} && head -c 24M /dev/urandom >${files}/noise && mkfs.ext4 -q -d ${files} ${image} 1G`,
      `sha256sum <${files}/noise`,
      `kubectl ashlar volume import moved ${image} --claim moved`,
    );
    expect(await runPod(lab, pod('reader', 'node-2', 'sha256sum </moved/noise', { mounts: ['moved'] }))).toEqual([
      sum.trim(),
    ]);
  });
});

test("every pod can be scraped in both ways, and a volume's series name its claim", async () => {
  let metrics = '';
  // The PodMonitor selects by this label, and takes the port by its name.
  for (const { metadata, spec, status } of await new Ashlar(lab).pods()) {
    const port = spec.containers
      .flatMap(({ ports = [] }) => ports)
      .find(({ name }) => name === 'metrics').containerPort;
    expect(metadata).toMatchObject({
      labels: { 'app.kubernetes.io/name': 'ashlar' },
      annotations: { 'prometheus.io/scrape': 'true', 'prometheus.io/port': String(port) },
    });
    metrics += await lab.run(['busybox', 'wget', '-qO-', `http://${status.podIP}:${port}/metrics`]);
  }
  expect(metrics).toMatch(/^ashlar_volume_written_bytes_total{.*pvc="hello",pvc_namespace="default".*} [1-9]/m);
  const boards = await new Ashlar(lab).get('configmaps', '--selector=grafana_dashboard=1');
  expect(boards.items).toHaveLength(3);
});

test('every example has been followed, and doctor finds the installation well', async () => {
  expect(followed.sort()).toEqual(EXAMPLES);
  const findings = JSON.parse((await type('kubectl ashlar doctor --json'))[0]);
  const well = findings.filter(({ level }) => level === 'ok').map(({ subject }) => subject);
  expect(well).toEqual(expect.arrayContaining(['pods', 'StorageClass ashlar', 'storage']));
  expect(findings.map(({ subject }) => subject)).toContain('node-1');
  expect(await lab.kubectl('get', 'pods', '--all-namespaces')).not.toContain('doctor');
});
