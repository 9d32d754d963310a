import { AshlarError } from '../base/errors.js';
import { BLOCK, MAX_VOLUME_BYTES, roundUp } from '../base/geometry.js';
import { majorityOf } from '../base/majority.js';
import { formatSize, MAX_DURATION_MS, parseCount, parseDuration, quote } from '../base/units.js';
import type { VolumeSettings, VolumeSpec } from './api.js';
import { PARAMETERS } from './parameters.js';

export const MAX_NAME_LENGTH = 128;
export const MAX_REPLICAS = 7;

/** A Kubernetes label key: a name, after an optional DNS prefix. */
const LABEL_KEY = /^([a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?\/)?[A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?$/;

const invalid = (message: string): AshlarError => new AshlarError('invalid', message);
const within = (value: number, least: number, most: number): boolean =>
  Number.isInteger(value) && value >= least && value <= most;

/** A valid name needs no escaping in an NBD URI, a path or a metric's label, and cannot pass for a flag. */
export function checkName(name: string, kind: 'volume' | 'snapshot' = 'volume'): void {
  if (name.length > MAX_NAME_LENGTH) {
    throw invalid(`a ${kind} name has at most ${MAX_NAME_LENGTH} characters, and this one has ${name.length}`);
  }
  if (!/^[A-Za-z0-9][\w.-]*$/.test(name)) {
    throw invalid(
      `${quote(name)} is not a ${kind} name: use letters, digits, ".", "_" and "-", and start with a letter or digit`,
    );
  }
}

/** The size of a volume that holds `bytes`: whole blocks. */
export function roundSize(bytes: number): number {
  if (!(bytes > 0)) throw invalid(`a volume's size must be more than 0, not ${bytes}`);
  if (bytes > MAX_VOLUME_BYTES) {
    throw invalid(`a volume's size is at most ${formatSize(MAX_VOLUME_BYTES)}, and ${bytes} bytes is more`);
  }
  return roundUp(bytes, BLOCK);
}

function checkQuorums(settings: Omit<VolumeSettings, 'protocol' | 'dissemination'> & { dissemination: string }): void {
  const { replicas, readQuorum, writeQuorum, minReplicas, shared } = settings;
  for (const [name, quorum] of Object.entries({ readQuorum, writeQuorum })) {
    if (!within(quorum, 1, replicas)) throw invalid(`${name} must be from 1 to replicas (${replicas}), not ${quorum}`);
    if (shared && quorum !== majorityOf(replicas)) {
      throw invalid(
        `a shared volume needs majorities: ${name} must be ${majorityOf(replicas)} of ${replicas} replicas, not ${quorum}`,
      );
    }
  }
  if (readQuorum + writeQuorum <= replicas) {
    const sum = `${readQuorum} + ${writeQuorum} is not more than ${replicas}`;
    throw invalid(`readQuorum + writeQuorum must be more than replicas, or a read could miss a write, and ${sum}`);
  }
  if (minReplicas !== writeQuorum) {
    throw invalid(
      `a "quorum" volume takes writes with writeQuorum (${writeQuorum}) replicas: set that instead of minReplicas`,
    );
  }
  if (shared && settings.dissemination === 'ring') {
    throw invalid(
      'the rounds of a shared "quorum" volume ask every replica directly: use dissemination "auto" or "fanout"',
    );
  }
}

/** The settings may come from the wire, so their types prove nothing. */
export function checkSettings(
  settings: Omit<VolumeSettings, 'protocol' | 'dissemination'> & Record<'protocol' | 'dissemination', string>,
): asserts settings is VolumeSettings {
  const { protocol, replicas, minReplicas, dissemination, failureDomain, ioDeadlineMs } = settings;
  if (protocol !== 'mirror' && protocol !== 'quorum')
    throw invalid(`unknown protocol ${quote(protocol)}: use "mirror" or "quorum"`);
  if (!within(replicas, 1, MAX_REPLICAS)) throw invalid(`replicas must be from 1 to ${MAX_REPLICAS}, not ${replicas}`);
  if (protocol === 'quorum') checkQuorums(settings);
  else if (settings.readQuorum !== 1 || settings.writeQuorum !== replicas) {
    throw invalid(
      'a "mirror" volume reads one replica and writes all: remove readQuorum and writeQuorum, or use protocol "quorum"',
    );
  }
  if (!within(minReplicas, 1, replicas)) {
    throw invalid(`minReplicas must be from 1 to replicas (${replicas}), not ${minReplicas}`);
  }
  if (!['auto', 'fanout', 'ring'].includes(dissemination)) {
    throw invalid(`unknown dissemination ${quote(dissemination)}: use "auto", "fanout" or "ring"`);
  }
  if (failureDomain !== '' && !LABEL_KEY.test(failureDomain)) {
    throw invalid(`failureDomain ${quote(failureDomain)} is not a label's key, such as topology.kubernetes.io/zone`);
  }
  if (!within(ioDeadlineMs, 0, MAX_DURATION_MS)) {
    throw invalid(`ioDeadline must be from 0 (wait for ever) to 24d, not ${ioDeadlineMs} ms`);
  }
}

/** Checks all that can be known without the cluster's state. */
export function checkSpec(spec: VolumeSpec): void {
  checkName(spec.name);
  if (roundSize(spec.sizeBytes) !== spec.sizeBytes) {
    throw invalid(`a volume's size must be a multiple of ${BLOCK} bytes, and ${spec.sizeBytes} is not`);
  }
  checkSettings(spec);
}

function checkKnown(parameter: string): void {
  if (Object.hasOwn(PARAMETERS, parameter)) return;
  throw invalid(`unknown parameter ${quote(parameter)}: the parameters are ${Object.keys(PARAMETERS).join(', ')}`);
}

/** Reads a StorageClass's parameters, and fills in the defaults. */
export function parseSettings(parameters: Record<string, string>, shared = false): VolumeSettings {
  Object.keys(parameters).forEach(checkKnown);
  const read = <T>(parameter: string, parse: (text: string) => T, fallback: T): T => {
    const text = parameters[parameter];
    try {
      return text === undefined ? fallback : parse(text.trim());
    } catch (error) {
      throw error instanceof AshlarError ? invalid(`${parameter}: ${error.message}`) : error;
    }
  };
  const copies = (text: string): number => parseCount(text, 1, MAX_REPLICAS);
  const replicas = read('replicas', copies, 3);
  const protocol = read('protocol', String, 'mirror');
  const quorum = protocol === 'quorum';
  const writeQuorum = read('writeQuorum', copies, quorum ? majorityOf(replicas) : replicas);
  const settings = {
    protocol,
    shared,
    replicas,
    minReplicas: read('minReplicas', copies, quorum ? writeQuorum : replicas >= 3 ? 2 : 1),
    readQuorum: read('readQuorum', copies, quorum ? majorityOf(replicas) : 1),
    writeQuorum,
    dissemination: read('dissemination', String, 'auto'),
    failureDomain: read('failureDomain', String, ''),
    ioDeadlineMs: read('ioDeadline', parseDuration, 0),
  };
  checkSettings(settings);
  return settings;
}
