import { join } from 'node:path';
import { loopDevicesOf } from './lab/loop-devices.js';
import { daemon } from './lab/processes.js';
import { kubeTools } from './lab/tools.js';
import { until } from './lab/until.js';
import { Ashlar, NAMESPACE, ROOT } from './scenarios/ashlar.js';

/** What a distribution of Kubernetes brings for snapshots: their CRDs and their controller. */
export async function enableSnapshots(lab) {
  const crds = `--filename=${join(await kubeTools(), 'crds')}`;
  await lab.kubectl('create', crds);
  await until('the snapshot CRDs', () => lab.kubectl('wait', '--for=condition=Established', crds));
  const flags = [`--kubeconfig=${lab.env.KUBECONFIG}`, '--kube-api-qps=50', '--retry-interval-max=10s'];
  daemon(lab.inside(['snapshot-controller', ...flags]), join(lab.dir, 'snapshot-controller.log'), lab.env).unref();
}

/** Installs the chart with its defaults on a cluster that has snapshots, and waits until claims can be scheduled. */
export async function installWithSnapshots(lab) {
  const ashlar = new Ashlar(lab);
  await enableSnapshots(lab);
  await lab.helm('install', 'ashlar', join(ROOT, 'charts/ashlar'), NAMESPACE, '--create-namespace');
  try {
    await ashlar.ready();
    const everyNode = async () => (await ashlar.get('csistoragecapacities')).items.length === lab.nodes.length;
    await until('the capacity of every node', everyNode, { everyMs: 1000 });
  } catch (error) {
    console.error(await ashlar.describe());
    throw error;
  }
  return ashlar;
}

/** For when every claim and snapshot has been deleted. */
export function untilNothingIsLeft(lab, ashlar) {
  async function check() {
    const { volumes, snapshots } = await ashlar.json('status');
    const tables = await Promise.all(lab.nodes.map((node) => node.run(['cat', '/proc/mounts'])));
    const mounts = tables.join('').match(/^.*kubernetes\.io[/~]csi.*$/gm) ?? [];
    const devices = loopDevicesOf(lab.dir);
    if (volumes.total + snapshots.total + mounts.length + devices.length === 0) return;
    throw new Error(JSON.stringify({ volumes, snapshots, mounts, devices }));
  }
  return until('every volume, snapshot, mount and loop device to go', check, { everyMs: 3000 });
}

export const attributesClass = (name, parameters) => ({
  apiVersion: 'storage.k8s.io/v1',
  kind: 'VolumeAttributesClass',
  metadata: { name },
  driverName: 'csi.ashlar.storage',
  parameters,
});
