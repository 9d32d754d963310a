import { defaultTag } from '../../../scripts/image/ashlar.js';
import { until } from '../lab/until.js';
import { CHART, NAMESPACE } from './ashlar.js';

export const ON_EACH_NODE = 'manager,chunk-server,gateway,attacher,csi-node';
export const imageOf = (pod) => pod.spec.containers[0].image;

/** Gives the image another tag on these nodes, and returns its full name. */
export async function retag(nodes, tag) {
  const image = defaultTag().replace(/[^:]*$/, tag);
  for (const node of nodes) await node.tag(defaultTag(), image);
  return image;
}

export const upgradeTo = (lab, image) =>
  lab.helm('upgrade', 'ashlar', CHART, NAMESPACE, '--reuse-values', `--set=image.tag=${image.split(':').at(-1)}`);

/** Upgrades the release, and waits for the end of the rollout. */
export async function rollOut(ashlar, image) {
  await upgradeTo(ashlar.lab, image);
  const all = async () => (await ashlar.pods()).every((pod) => imageOf(pod) === image);
  await until('every pod to have the new image', all, { seconds: 600, everyMs: 3000 });
  await ashlar.atRest();
}
