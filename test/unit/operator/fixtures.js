export function node(name, { labels, taints, ready = true, unschedulable } = {}) {
  return {
    metadata: { name, labels: { 'kubernetes.io/os': 'linux', ...labels } },
    spec: { taints, unschedulable },
    status: { conditions: [{ type: 'Ready', status: ready ? 'True' : 'Unknown' }] },
  };
}

export const quiet = { debug() {}, info() {}, warn() {}, error() {} };
