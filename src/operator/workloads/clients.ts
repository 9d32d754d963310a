// The pods that let a node use volumes. They run on every node whatever its taints: evicting one would cut off the
// volumes of pods that do tolerate the taint. Each node has DaemonSets of its own, since the pods of one DaemonSet all
// mount the same Secret, and are replaced with no regard for failure domains.
import { posix } from 'node:path';
import type { V1DaemonSet, V1PodSpec } from '@kubernetes/client-node';
import { type Component, CSI_DRIVER, labelsOn, nodeKey } from './names.js';
import { adminFlag, ashlarContainer, daemonSet, hostDir, literal, managersFlag, pinnedTo, type Plan } from './pod.js';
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

const onNode = (plan: Plan, component: Component, node: string, pod: V1PodSpec): V1DaemonSet =>
  daemonSet(plan, `ashlar-${component}-${nodeKey(node)}`, labelsOn(node, component), {
    ...pod,
    tolerations,
    affinity: pinnedTo(node),
  });

/** The new pod starts beside the old one, which is stopped only once the new one is ready. */
function overlapping(set: V1DaemonSet): V1DaemonSet {
  set.spec!.updateStrategy = { type: 'RollingUpdate', rollingUpdate: { maxSurge: 1, maxUnavailable: 0 } };
  return set;
}

export function gateway(plan: Plan, node: string): V1DaemonSet {
  const container = ashlarContainer(plan, 'gateway', {
    args: [
      'gateway',
      '--node=$(NODE_NAME)',
      `--managers=${managersFlag(plan)}`,
      `--socket=${GATEWAY_SOCKET}`,
      '--published-only',
      '--standby',
    ],
    securityContext: DATA_PATH,
    volumeMounts: [gatewayDir.mount],
  });
  return overlapping(onNode(plan, 'gateway', node, { containers: [container], volumes: [gatewayDir.volume] }));
}

export function attacher(plan: Plan, node: string): V1DaemonSet {
  const mounts = { volume: { name: 'mounts', emptyDir: {} }, mount: { name: 'mounts', mountPath: '/volumes' } };
  const proc = {
    volume: hostDir('proc', '/proc', 'Directory'),
    mount: { name: 'proc', mountPath: '/host/proc', readOnly: true },
  };
  const dirs = [gatewayDir, attacherDir, devices, mounts, proc];
  const container = ashlarContainer(plan, 'attacher', {
    args: [
      'attacher',
      `--socket=${ATTACHER_SOCKET}`,
      `--gateway-socket=${GATEWAY_SOCKET}`,
      `--dir=${mounts.mount.mountPath}`,
      `--driver=${plan.spec.blockDriver}`,
      `--host-proc=${proc.mount.mountPath}`,
      `--handover-socket=${attacherDir.mount.mountPath}/handover.sock`,
    ],
    securityContext: PRIVILEGED,
    volumeMounts: dirs.map(({ mount }) => mount),
  });
  const set = onNode(plan, 'attacher', node, {
    containers: [container],
    volumes: dirs.map(({ volume }) => volume),
    // Told to stop, it serves until a successor has its volumes. The limit keeps an uninstall from hanging.
    terminationGracePeriodSeconds: 120,
  });
  // A successor is ready once it has taken over the descriptors behind the devices.
  return overlapping(set);
}

export function csiNode(plan: Plan, node: string): V1DaemonSet {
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
  return onNode(plan, 'csi-node', node, { containers: [container], volumes });
}
