export function node(name, { labels, taints, ready = true, unschedulable } = {}) {
  return {
    metadata: { name, labels: { 'kubernetes.io/os': 'linux', ...labels } },
    spec: { taints, unschedulable },
    status: { conditions: [{ type: 'Ready', status: ready ? 'True' : 'Unknown' }] },
  };
}

export const quiet = { debug() {}, info() {}, warn() {}, error() {} };

/** The managers' status with a server and a gateway on each node, a manager on the first three, and `down` silent. */
export const statusOf = (nodes, down = []) => ({
  majority: true,
  managers: nodes.slice(0, 3).map((name, id) => ({ id, inView: !down.includes(name) })),
  servers: nodes.map((name) => ({
    name,
    node: name,
    state: down.includes(name) ? 'down' : 'up',
    draining: false,
    chunks: 1,
  })),
  gateways: nodes.map((name) => ({ node: name, alive: !down.includes(name) })),
  volumes: { total: 1, degraded: 0, unavailable: 0 },
  snapshots: { total: 0, degraded: 0, unavailable: 0 },
});

/** A mirror with a copy on each of `nodes`. `behind` gives the state of those that are not current. */
export const volumeOn = (nodes, { behind = {}, ...changes } = {}) => ({
  name: 'v',
  replicas: nodes.length,
  minReplicas: Math.min(2, nodes.length),
  readQuorum: 1,
  failureDomain: '',
  health: Object.keys(behind).length > 0 ? 'degraded' : 'healthy',
  placement: nodes.map((node) => ({
    server: node,
    node,
    current: 0,
    resyncing: 0,
    stale: 0,
    [behind[node] ?? 'current']: 1,
  })),
  ...changes,
});
