import { X509Certificate } from 'node:crypto';
import { expect, test } from 'vitest';
import { now, until } from '../lab/until.js';
import { condition } from './ashlar.js';

const REFUSALS = 'ashlar_tls_refusals_total';
const decode = (secret, file) => Buffer.from(secret.data[file], 'base64').toString();

export function certificates(lab, ashlar, { ledger }) {
  test("a node's pods mount only keys that name that node", async () => {
    const secrets = (await ashlar.get('secrets')).items;
    const pods = await ashlar.pods('chunk-server,gateway,csi-node');
    expect(pods).toHaveLength(9);
    for (const { metadata, spec } of pods) {
      const mounted = secrets.filter((it) =>
        spec.volumes.some(({ secret }) => secret?.secretName === it.metadata.name),
      );
      expect(mounted.map((secret) => new X509Certificate(decode(secret, 'tls.crt')).subjectAltName)).toEqual([
        `URI:ashlar://${metadata.labels['app.kubernetes.io/component']}/${spec.nodeName}`,
      ]);
    }
  });

  test('the managers refuse a client that has no certificate, and log and count it', async () => {
    const [manager] = await ashlar.pods('manager');
    const before = await ashlar.metric(manager, REFUSALS);
    const plain = ['env', '-u', 'ASHLAR_TLS_DIR', 'ashlar', 'status', '--timeout=4s'];
    await expect(ashlar.kubectl('exec', 'deploy/ashlar-operator', '--', ...plain)).rejects.toThrow(/exit code [79]/);
    expect(await ashlar.metric(manager, REFUSALS)).toBeGreaterThan(before);
    expect(await ashlar.kubectl('logs', manager.metadata.name)).toMatch(/no-certificate.*refused a peer/);
  });

  test('a new authority replaces the old one with no restart and no connection refused, and no key is logged', () =>
    ledger.undisturbedBy(async () => {
      await ashlar.atRest();
      const authority = () => ashlar.get('secret/ashlar-authority');
      const lives = async () =>
        (await ashlar.pods()).map(({ status }) => status.containerStatuses.map((it) => it.containerID));
      const refusals = async () =>
        Promise.all((await ashlar.pods('manager,chunk-server,gateway')).map((pod) => ashlar.metric(pod, REFUSALS)));
      const [old, before, refused, since] = [await authority(), await lives(), await refusals(), now()];
      await ashlar.kubectl(
        'annotate',
        'storagecluster/ashlar',
        '--overwrite',
        `ashlar.storage/rotate-authority=${since}`,
      );
      const renewed = await until(
        'a new authority',
        async () => {
          const secret = await authority();
          return secret.data['ca.crt'] !== old.data['ca.crt'] && !secret.data['former.crt'] && secret;
        },
        { seconds: 400 },
      );
      await ashlar.ready((cluster) => condition(cluster, 'Secured').reason === 'Issued');
      await ledger.progress();
      console.log(
        `The rotation took ${Math.round(now() - since)} s; the longest pause, ${ledger.longestPause(since).toFixed(1)} s.`,
      );

      const leaves = (await ashlar.get('secrets', '--field-selector=type=kubernetes.io/tls')).items;
      const { publicKey } = new X509Certificate(decode(renewed, 'ca.crt'));
      for (const secret of leaves) {
        expect(decode(secret, 'ca.crt')).toBe(decode(renewed, 'ca.crt'));
        expect(new X509Certificate(decode(secret, 'tls.crt')).verify(publicKey)).toBe(true);
      }
      expect([await lives(), await refusals()]).toEqual([before, refused]);

      const logs = await ashlar.kubectl('logs', '--selector=app.kubernetes.io/name=ashlar', '--tail=-1');
      const keys = [[old, 'ca.key'], [renewed, 'ca.key'], ...leaves.map((secret) => [secret, 'tls.key'])];
      for (const [secret, file] of keys) {
        for (const form of [decode(secret, file).split('\n')[2], secret.data[file].slice(100, 160)])
          expect(logs.includes(form)).toBe(false);
      }
    }));
}
