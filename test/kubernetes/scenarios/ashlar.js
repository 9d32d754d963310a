import { join } from 'node:path';
import { until } from '../lab/until.js';

export const ROOT = join(import.meta.dirname, '../../..');
export const NAMESPACE = '--namespace=ashlar-system';

export const condition = (cluster, type) => cluster.status?.conditions?.find((found) => found.type === type);
export const isTrue = (object, ...types) => types.every((type) => condition(object, type)?.status === 'True');
export const CHART = join(ROOT, 'charts/ashlar');
export const component = (...names) => `--selector=app.kubernetes.io/component in (${names})`;

export const taintsOf = async (lab, node) => ((await lab.get(`node/${node}`)).spec.taints ?? []).map(({ key }) => key);
export const untainted = (lab, node) =>
  until(`${node} to take pods again`, async () => (await taintsOf(lab, node)).length === 0, { everyMs: 1000 });

/** Ashlar in the lab, as its administrator sees it. */
export class Ashlar {
  constructor(lab) {
    this.lab = lab;
  }

  kubectl(...args) {
    return this.lab.kubectl(NAMESPACE, ...args);
  }

  get(...args) {
    return this.lab.get(NAMESPACE, ...args);
  }

  patch(spec) {
    return this.kubectl('patch', 'storagecluster/ashlar', '--type=merge', '--patch', JSON.stringify({ spec }));
  }

  async pods(name) {
    return (await this.get('pods', ...(name ? [component(name)] : []))).items;
  }

  /** What an `ashlar` command reports. */
  async json(...args) {
    return JSON.parse(
      await this.kubectl('exec', await this.holder('ashlar-operator'), '--', 'ashlar', ...args, '--json'),
    );
  }

  /** The name of the pod that holds a Lease. */
  async holder(lease) {
    return (await this.get(`lease/${lease}`)).spec.holderIdentity;
  }

  /** Waits for one condition to have a reason, and gives that condition. */
  reason(type, reason, options) {
    return until(
      `${type} to say ${reason}`,
      async () => {
        const found = condition(await this.get('storagecluster/ashlar'), type);
        if (found?.reason === reason) return found;
        throw new Error(JSON.stringify(found));
      },
      { everyMs: 1000, ...options },
    );
  }

  /** Waits until the operator has nothing left to do, every pod is ready and every copy is there. */
  async atRest(also = () => true) {
    const done = (cluster) =>
      cluster.status.observedGeneration === cluster.metadata.generation &&
      isTrue(cluster, 'Redundant', 'UpToDate', 'Settled', 'Drainable') &&
      also(cluster);
    await this.ready(done, { seconds: 300 });
    const ready = (pod) => isTrue(pod, 'Ready') && !pod.metadata.deletionTimestamp;
    await until('every pod to be ready', async () => (await this.pods()).every(ready), { everyMs: 1000 });
    return this.ready(done);
  }

  /** Waits until the StorageCluster is ready and `also` holds for it. */
  ready(also = () => true, options = {}) {
    return until(
      'a ready StorageCluster',
      async () => {
        const cluster = await this.get('storagecluster/ashlar');
        if (condition(cluster, 'Ready')?.status === 'True' && also(cluster)) return cluster;
        throw new Error(JSON.stringify(cluster.status));
      },
      { everyMs: 1000, ...options },
    );
  }

  /** The sum of a metric's series in one pod. */
  async metric(pod, name) {
    const text = await this.lab.run(['busybox', 'wget', '-qO-', `http://${pod.status.podIP}:7480/metrics`]);
    const series = text.split('\n').filter((line) => line.split(/[{ ]/)[0] === name);
    if (!text.includes(`# TYPE ${name} `)) throw new Error(`${pod.metadata.name} has no metric ${name}`);
    return series.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
  }

  /** Ends the first container of a pod with no warning. Kubelet starts it again. */
  kill(pod, signal = 'SIGKILL') {
    const node = this.lab.node(pod.spec.nodeName);
    const { containerID } = pod.status.containerStatuses.find(({ name }) => name === pod.spec.containers[0].name);
    return node.run(['ctr', '--namespace=k8s.io', 'task', 'kill', `--signal=${signal}`, containerID.split('//')[1]]);
  }

  /** What someone who debugs a failed test would ask for first. */
  async describe() {
    const views = [
      ['get', 'storageclusters,pods,persistentvolumeclaims', '--all-namespaces', '--output=wide'],
      [NAMESPACE, 'get', 'storageclusters', '--output=jsonpath={.items[*].status}'],
      ['get', 'events', '--all-namespaces', '--field-selector=type=Warning,reason!=Unhealthy'],
      [NAMESPACE, 'logs', '--selector=app.kubernetes.io/name=ashlar', '--all-containers', '--prefix', '--tail=8'],
    ];
    const texts = await Promise.all(views.map((args) => this.lab.kubectl(...args).catch((error) => error.message)));
    return texts.join('\n');
  }
}
