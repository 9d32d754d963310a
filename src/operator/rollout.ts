// Which pods to replace next when the image or the spec has changed. Nothing is remembered between steps, so any
// operator can go on from what it sees.
import type { ClusterStatus } from '../admin/api.js';
import { some, type Verdict, verdictOn } from './conditions.js';
import type { Margin } from './margin.js';
import type { Component } from './workloads/names.js';

/** One pod's place on one node. */
export interface Part {
  component: Component;
  node: string;
  /** Its node's zone, or the node itself if it has none. */
  domain: string;
  /** Whether it has been given what is wanted now. */
  current: boolean;
  /** Whether it has a ready pod of what it was last given, and has had it for a moment. */
  proven: boolean;
  /** Why it has no ready pod. */
  trouble?: string;
  running: boolean;
  /** Why it cannot be replaced for now. */
  held?: string;
  /** Its node is down or drained, so that no pod can be expected. */
  excused: boolean;
}

export interface Step {
  replace: Part[];
  verdict: Verdict;
}

/** The CSI pod is not on the data path. Going first, it pulls the image and shows that it runs before any I/O waits. */
const ORDER: Component[] = ['csi-node', 'manager', 'chunk-server', 'gateway', 'attacher'];

const verdict = verdictOn('UpToDate');
const wait = (reason: string, message: string): Step => ({ replace: [], verdict: verdict('False', reason, message) });
const describe = ({ component, node }: Part): string => `${component} on ${node}`;
const replacing = (parts: Part[]): Step => ({
  replace: parts,
  verdict: verdict('False', 'Replacing', `replacing ${some(parts.map(describe))}`),
});

function illness({ managers, volumes, snapshots }: ClusterStatus): string | undefined {
  const down = managers.find(({ inView }) => !inView);
  if (down) return `manager ${down.id} is down`;
  if (volumes.degraded + volumes.unavailable > 0) return 'a volume lacks a current copy';
  return snapshots.degraded + snapshots.unavailable > 0 ? 'a snapshot lacks a current copy' : undefined;
}

export function planRollout(all: Part[], status: ClusterStatus | undefined, margin: Margin): Step {
  const parts = all.toSorted((a, b) => (`${a.domain} ${a.node}` < `${b.domain} ${b.node}` ? -1 : 1));
  const outdated = parts.filter(({ current }) => !current);
  if (outdated.length === 0) {
    return { replace: [], verdict: verdict('True', 'Current', 'every pod has been given the current image and spec') };
  }
  const free = outdated.filter(({ held }) => !held);
  if (free.length === 0)
    return wait('WaitingForNodes', some(outdated.map((part) => `${describe(part)}: ${part.held}`)));

  // With the managers down nothing will become ready, and the change may be the cure.
  const stopped = free.filter(({ running }) => !running);
  if (!status && stopped.length > 0) return replacing(stopped);

  const unproven = parts.filter(({ proven, excused }) => !proven && !excused);
  const broken = unproven.filter(({ trouble }) => trouble);
  // What is broken and outdated has nothing to lose. This is how a bad change is taken back.
  const mendable = broken.filter((part) => free.includes(part));
  if (mendable.length > 0 && mendable.length === broken.length) {
    return replacing(mendable.filter(({ node }) => node === mendable[0]!.node));
  }
  if (unproven.length > 0) {
    const failing = broken.some(({ trouble }) => /BackOff|Err|Invalid|unschedulable/.test(trouble!));
    const message = some(unproven.map((part) => `${describe(part)}: ${part.trouble ?? 'it is starting'}`));
    return wait(failing ? 'PodFailing' : 'WaitingForPods', message);
  }
  const ill = status ? illness(status) : 'no majority of managers answers';
  if (ill) return wait('WaitingForHealth', ill);
  // A gateway that stands by is ready before it has served anything.
  const heard = new Set(status!.gateways.filter(({ alive }) => alive).map(({ node }) => node));
  const unheard = parts.find((it) => it.component === 'gateway' && it.current && !it.excused && !heard.has(it.node));
  if (unheard) return wait('WaitingForHealth', `the managers do not hear the ${describe(unheard)}`);

  const begun = new Set(parts.filter((part) => part.current && part.component === ORDER[0]).map((part) => part.domain));
  const { domain } = free.find((part) => begun.has(part.domain)) ?? free[0]!;
  const here = free.filter((part) => part.domain === domain);
  const component = ORDER.find((next) => here.some((part) => part.component === next));
  const due = here.filter((part) => part.component === component);
  if (component === 'manager') return replacing(due.slice(0, 1));
  if (component !== 'chunk-server') return replacing(due);

  // The first goes even if a volume has no other copy: that volume pauses, and there is no better moment to wait for.
  const nodes = new Set([due[0]!.node]);
  for (const { node } of due) if (!margin.whyNeeded(node, nodes)) nodes.add(node);
  return replacing(due.filter(({ node }) => nodes.has(node)));
}
