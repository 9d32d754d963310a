import { basename } from 'node:path';
import { type Command, InvalidArgumentError } from 'commander';
import { AshlarError, messageOf } from '../base/errors.js';
import { parseCount, parseDuration, parseSize } from '../base/units.js';
import { parseAddress } from '../net/address.js';

/** Whether it was started as `kubectl ashlar`. */
const AS_PLUGIN = basename(process.argv[1] ?? '') === 'kubectl-ashlar';
/** What the user types to run it. */
export const PROGRAM = AS_PLUGIN ? 'kubectl ashlar' : 'ashlar';

export interface GlobalOptions {
  kubeconfig?: string;
  context?: string;
  namespace?: string;
  cluster?: string;
  admin?: string[];
  tlsDir?: string;
  timeout: number;
  json?: boolean;
}

/** Makes a parser's complaint name the flag. */
export const flag =
  <T>(parse: (text: string) => T) =>
  (text: string): T => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };

function positive(value: number): number {
  if (value > 0) return value;
  throw new Error('It must be more than 0.');
}

export const nonEmpty = flag((text) => {
  if (text === '') throw new Error('It must not be empty.');
  return text;
});
export const size = flag((text) => positive(parseSize(text)));
export const duration = flag(parseDuration);
export const count = (least: number, most: number): ((text: string) => number) =>
  flag((text) => parseCount(text, least, most));
export const list = (text: string): string[] => text.split(',').flatMap((item) => item.trim() || []);
export const address = flag((text) => (parseAddress(text), text));

function parseAddresses(text: string): string[] {
  const items = list(text);
  if (items.length === 0) throw new AshlarError('invalid', 'the list of addresses is empty');
  items.forEach(parseAddress);
  return items;
}

export const addresses = flag(parseAddresses);

export function addGlobalOptions(program: Command): void {
  program
    .option('--kubeconfig <file>', 'names a Kubernetes cluster (default: KUBECONFIG, or ~/.kube/config)', nonEmpty)
    .option('--context <name>', "the kubeconfig's context (default: its current one)", nonEmpty)
    .option('-n, --namespace <name>', "of the claims that a command names (default: the context's)", nonEmpty)
    .option('--cluster <dir>', 'the directory of a local cluster (env: ASHLAR_CLUSTER)', nonEmpty)
    .option('--admin <addresses>', "the managers' admin addresses, as A,B,C (env: ASHLAR_ADMIN)", addresses)
    .option('--tls-dir <dir>', 'the ca.crt, tls.crt and tls.key to use with --admin (env: ASHLAR_TLS_DIR)', nonEmpty)
    .addOption(
      program
        .createOption('--timeout <duration>', 'how long to wait for a manager to answer')
        .argParser(flag((text) => positive(parseDuration(text))))
        .default(15_000, '15s'),
    )
    .option('--json', 'print the result as JSON');
}

/** The chart's, for commands that run pods before it is installed or after it is gone. */
export const defaultImage = (program: Command): string => `localhost/ashlar:${program.version()}`;

export const globalsOf = (command: Command): GlobalOptions => command.optsWithGlobals<GlobalOptions>();

/** Where the cluster is said to be: with neither field, in the kubeconfig. A flag beats the environment. */
export function targetOf({ cluster, admin, kubeconfig, context }: GlobalOptions): { dir?: string; admin?: string[] } {
  const kubernetes = (kubeconfig && '--kubeconfig') ?? (context && '--context') ?? (AS_PLUGIN && PROGRAM);
  const ways = [cluster && '--cluster', admin && '--admin', kubernetes].filter(Boolean);
  if (ways.length > 1) throw new AshlarError('invalid', `${ways.join(' and ')} each name a cluster: give only one`);
  if (ways.length > 0) return { dir: cluster, admin };
  const { ASHLAR_CLUSTER, ASHLAR_ADMIN } = process.env;
  if (ASHLAR_CLUSTER) return { dir: ASHLAR_CLUSTER };
  return ASHLAR_ADMIN ? { admin: parseAddresses(ASHLAR_ADMIN) } : {};
}

/** For commands that only make sense on a local cluster. */
export function localDirOf(command: Command): string {
  const { dir } = targetOf(globalsOf(command));
  if (dir) return dir;
  throw new AshlarError('invalid', 'this command needs a local cluster: give --cluster DIR, or set ASHLAR_CLUSTER');
}
