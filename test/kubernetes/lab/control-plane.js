import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { joinCgroups } from './cgroups.js';
import { API_SERVICE, HUB, SERVICES } from './network.js';
import { daemon, descendant, run } from './processes.js';
import { until } from './until.js';

const flags = (values) => Object.entries(values).map(([name, value]) => `--${name}=${value}`);

/** One key signs everything and one token is the administrator, for the lab's own parts. Pods get real RBAC. */
async function credentials(dir, kubeconfig) {
  const [key, cert, tokens] = ['key.pem', 'cert.pem', 'tokens.csv'].map((name) => join(dir, name));
  const request = ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-subj', '/CN=lab'];
  const names = `subjectAltName=IP:${HUB},IP:${API_SERVICE}`;
  await run(['openssl', ...request, '-addext', names, '-keyout', key, '-out', cert]);
  const token = randomBytes(16).toString('hex');
  writeFileSync(tokens, `${token},admin,admin,system:masters\n`);
  const config = {
    apiVersion: 'v1',
    kind: 'Config',
    clusters: [{ name: 'lab', cluster: { server: `https://${HUB}:6443`, 'certificate-authority': cert } }],
    users: [{ name: 'lab', user: { token } }],
    contexts: [{ name: 'lab', context: { cluster: 'lab', user: 'lab' } }],
    'current-context': 'lab',
  };
  writeFileSync(kubeconfig, JSON.stringify(config), { mode: 0o600 });
  return { key, cert, tokens };
}

export async function startProgram(lab, command) {
  const [program] = command;
  const entry = daemon(lab.inside(command), join(lab.dir, `${program}.log`), lab.env);
  const pid = await until(`${program} to start`, () => descendant(entry.pid, 1), { everyMs: 20 });
  joinCgroups(basename(lab.dir), program, pid);
  lab.programs[program] = { command, pid };
}

export async function startControlPlane(lab) {
  const { dir, env } = lab;
  const kubeconfig = env.KUBECONFIG;
  const { key, cert, tokens } = await credentials(dir, kubeconfig);
  const start = (program, values) => startProgram(lab, [program, ...flags(values)]);

  await start('etcd', { 'data-dir': join(dir, 'etcd'), 'unsafe-no-fsync': true });
  await start('kube-apiserver', {
    'etcd-servers': 'http://127.0.0.1:2379',
    'advertise-address': HUB,
    'service-cluster-ip-range': SERVICES,
    'tls-cert-file': cert,
    'tls-private-key-file': key,
    'token-auth-file': tokens,
    'service-account-issuer': 'https://kubernetes.default.svc',
    'service-account-key-file': cert,
    'service-account-signing-key-file': key,
    'authorization-mode': 'RBAC',
    'allow-privileged': true,
    'kubelet-preferred-address-types': 'InternalIP',
  });
  await until('the API server', () => lab.kubectl('get', '--raw=/readyz'));

  await start('kube-scheduler', { kubeconfig, 'leader-elect': false });
  await start('kube-controller-manager', {
    kubeconfig,
    'leader-elect': false,
    'root-ca-file': cert,
    'service-account-private-key-file': key,
    'flex-volume-plugin-dir': join(dir, 'flexvolume'),
  });
  const conf = join(dir, 'Corefile');
  writeFileSync(conf, ['. {', 'kubernetes cluster.local {', `kubeconfig "${kubeconfig}"`, '}', '}', ''].join('\n'));
  await start('coredns', { conf });
}
