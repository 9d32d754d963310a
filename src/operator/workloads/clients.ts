// The pods that let a node use volumes. They run on every node whatever its taints: evicting one would cut off the
// volumes of pods that do tolerate the taint.
import { posix } from 'node:path';
import type { V1DaemonSet } from '@kubernetes/client-node';
import { CSI_DRIVER } from './names.js';
import { adminFlag, ashlarContainer, daemonSet, hostDir, literal, managersFlag, type Plan } from './pod.js';
import { DATA_PATH, PRIVILEGED } from './privileges.js';

const tolerations = [{ operator: 'Exists' }];

/** A host directory at the same path in the container. */
function shared(name: string, path: string, type?: string) {
  return { volume: hostDir(name, path, type), mount: { name, mountPath: path } };
}

// One directory for each socket, so that a pod reaches only the sockets it needs.
const gatewayDir = shared('gateway', '/run/ashlar/gateway');
const attacherDir = shared('attacher', '/run/ashlar/attacher');
const devices = shared('dev', '/dev', 'Directory');
const GATEWAY_SOCKET = `${gatewayDir.mount.mountPath}/nbd.sock`;
const ATTACHER_SOCKET = `${attacherDir.mount.mountPath}/attacher.sock`;

export function gateways(plan: Plan): V1DaemonSet {
  const container = ashlarContainer(plan, 'gateway', {
    args: [
      'gateway',
      '--node=$(NODE_NAME)',
      `--managers=${managersFlag(plan)}`,
      `--socket=${GATEWAY_SOCKET}`,
      '--published-only',
    ],
    securityContext: DATA_PATH,
    volumeMounts: [gatewayDir.mount],
  });
  return daemonSet(plan, 'gateway', { tolerations, containers: [container], volumes: [gatewayDir.volume] });
}

export function attachers(plan: Plan): V1DaemonSet {
  const mounts = { volume: { name: 'mounts', emptyDir: {} }, mount: { name: 'mounts', mountPath: '/volumes' } };
  const dirs = [gatewayDir, attacherDir, devices, mounts];
  const container = ashlarContainer(plan, 'attacher', {
    args: [
      'attacher',
      `--socket=${ATTACHER_SOCKET}`,
      `--gateway-socket=${GATEWAY_SOCKET}`,
      `--dir=${mounts.mount.mountPath}`,
    ],
    securityContext: PRIVILEGED,
    volumeMounts: dirs.map(({ mount }) => mount),
  });
  const pod = {
    tolerations,
    containers: [container],
    volumes: dirs.map(({ volume }) => volume),
    // Told to stop, it serves until its last volume is detached. The limit keeps an uninstall from hanging.
    terminationGracePeriodSeconds: 600,
  };
  // It holds the FUSE descriptors behind the node's devices, which die with it. Only a person may replace it.
  return daemonSet(plan, 'attacher', pod, { updateStrategy: { type: 'OnDelete' } });
}

export function csiNodes(plan: Plan): V1DaemonSet {
  const kubelet = shared('kubelet', posix.resolve(plan.spec.kubeletDir), 'Directory');
  const root = literal(kubelet.mount.mountPath);
  const plugin = `${root}/plugins/${CSI_DRIVER}`;
  const container = ashlarContainer(plan, 'csi-node', {
    args: [
      'csi',
      'node',
      '--node=$(NODE_NAME)',
      `--admin=${adminFlag(plan)}`,
      `--endpoint=${plugin}/csi.sock`,
      `--kubelet-endpoint=${plugin}/csi.sock`,
      `--registration-dir=${root}/plugins_registry`,
      `--state-dir=${plugin}/state`,
      `--attacher-socket=${ATTACHER_SOCKET}`,
    ],
    securityContext: PRIVILEGED,
    volumeMounts: [{ ...kubelet.mount, mountPropagation: 'Bidirectional' }, attacherDir.mount, devices.mount],
  });
  const volumes = [kubelet.volume, attacherDir.volume, devices.volume];
  return daemonSet(plan, 'csi-node', { tolerations, containers: [container], volumes });
}
