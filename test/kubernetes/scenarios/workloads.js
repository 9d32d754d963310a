// What an application's owner writes.
import { BUSYBOX_IMAGE } from '../lab/images.js';
import { until } from '../lab/until.js';

const NOISE_BYTES = 8 * 2 ** 20;

export const storageClass = (name, parameters) => ({
  apiVersion: 'storage.k8s.io/v1',
  kind: 'StorageClass',
  metadata: { name },
  provisioner: 'csi.ashlar.storage',
  parameters,
});

export const claim = (name, { storageClassName = 'ashlar', volumeMode = 'Filesystem' } = {}) => ({
  apiVersion: 'v1',
  kind: 'PersistentVolumeClaim',
  metadata: { name },
  spec: { storageClassName, volumeMode, accessModes: ['ReadWriteOnce'], resources: { requests: { storage: '1Gi' } } },
});

/** A pod that runs `script` once. A claim in `mounts` is at /NAME, and one in `devices` at /dev/NAME. */
export function pod(name, node, script, { mounts = [], devices = [], securityContext } = {}) {
  const container = {
    name: 'main',
    image: BUSYBOX_IMAGE,
    args: ['-ec', `set -o pipefail\n${script}`],
    volumeMounts: mounts.map((name) => ({ name, mountPath: `/${name}` })),
    volumeDevices: devices.map((name) => ({ name, devicePath: `/dev/${name}` })),
  };
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { name },
    spec: {
      nodeSelector: { 'kubernetes.io/hostname': node },
      restartPolicy: 'Never',
      terminationGracePeriodSeconds: 1,
      securityContext,
      containers: [container],
      volumes: [...mounts, ...devices].map((name) => ({ name, persistentVolumeClaim: { claimName: name } })),
    },
  };
}

/** Waits for a pod to end, deletes it, and gives the lines it printed. Throws if it failed. */
export async function outputOf(lab, name) {
  const ended = async () => /Succeeded|Failed/.exec((await lab.get(`pod/${name}`)).status.phase)?.[0] ?? false;
  const phase = await until(`pod ${name} to end`, ended, { seconds: 300, everyMs: 1000 });
  const output = await lab.kubectl('logs', name);
  await lab.kubectl('delete', 'pod', name);
  if (phase === 'Failed') throw new Error(`pod ${name} failed: ${output}`);
  return output.trim().split('\n');
}

export async function runPod(lab, manifest) {
  await lab.apply(manifest);
  return outputOf(lab, manifest.metadata.name);
}

/** Shell lines that write noise to a path and print its checksum, and that read it back and do the same. */
export const writeNoise = (path, bytes = NOISE_BYTES) =>
  `head -c ${bytes} /dev/urandom >/dev/shm/noise
   dd if=/dev/shm/noise of=${path} bs=1M conv=fsync status=none
   sha256sum </dev/shm/noise`;
export const readNoise = (path, bytes = NOISE_BYTES) => `head -c ${bytes} ${path} | sha256sum`;

export const warningsOf = async (lab, name) =>
  (await lab.get('events', `--field-selector=involvedObject.name=${name},type=Warning`)).items
    .map(({ message }) => message)
    .join('\n');
