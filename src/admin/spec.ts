import { AshlarError } from '../base/errors.js';
import { BLOCK, MAX_VOLUME_BYTES } from '../base/geometry.js';
import { formatSize, MAX_DURATION_MS, parseCount, parseDuration, quote } from '../base/units.js';
import type { VolumeSettings, VolumeSpec } from './api.js';

export const MAX_NAME_LENGTH = 128;
export const MAX_REPLICAS = 7;

const PARAMETERS = ['protocol', 'replicas', 'minReplicas', 'dissemination', 'failureDomain', 'ioDeadline'];
const QUORUM_PARAMETERS = ['readQuorum', 'writeQuorum'];
/** A Kubernetes label key: a name, after an optional DNS prefix. */
const LABEL_KEY = /^([a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?\/)?[A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?$/;

const invalid = (message: string): AshlarError => new AshlarError('invalid', message);
const within = (value: number, least: number, most: number): boolean =>
  Number.isInteger(value) && value >= least && value <= most;

/** A valid name needs no escaping in an NBD URI, a path or a metric's label, and cannot pass for a flag. */
export function checkName(name: string): void {
  if (name.length > MAX_NAME_LENGTH) {
    throw invalid(`a volume name has at most ${MAX_NAME_LENGTH} characters, and this one has ${name.length}`);
  }
  if (!/^[A-Za-z0-9][\w.-]*$/.test(name)) {
    throw invalid(
      `${quote(name)} is not a volume name: use letters, digits, ".", "_" and "-", and start with a letter or digit`,
    );
  }
}

/** The size of a volume that holds `bytes`: whole blocks. */
export function roundSize(bytes: number): number {
  if (!(bytes > 0)) throw invalid(`a volume's size must be more than 0, not ${bytes}`);
  if (bytes > MAX_VOLUME_BYTES) {
    throw invalid(`a volume's size is at most ${formatSize(MAX_VOLUME_BYTES)}, and ${bytes} bytes is more`);
  }
  return Math.ceil(bytes / BLOCK) * BLOCK;
}

/** The settings may come from the wire, so their types prove nothing. */
function checkSettings(
  settings: Omit<VolumeSettings, 'protocol' | 'dissemination'> & Record<'protocol' | 'dissemination', string>,
): asserts settings is VolumeSettings {
  const { protocol, replicas, minReplicas, dissemination, failureDomain, ioDeadlineMs } = settings;
  if (protocol === 'quorum') throw invalid('protocol "quorum" is not available in this version: use "mirror"');
  if (protocol !== 'mirror') throw invalid(`unknown protocol ${quote(protocol)}: use "mirror"`);
  if (!within(replicas, 1, MAX_REPLICAS)) throw invalid(`replicas must be from 1 to ${MAX_REPLICAS}, not ${replicas}`);
  if (!within(minReplicas, 1, replicas)) {
    throw invalid(`minReplicas must be from 1 to replicas (${replicas}), not ${minReplicas}`);
  }
  if (dissemination === 'ring') {
    throw invalid('dissemination "ring" is not available in this version: use "auto" or "fanout"');
  }
  if (dissemination !== 'auto' && dissemination !== 'fanout') {
    throw invalid(`unknown dissemination ${quote(dissemination)}: use "auto" or "fanout"`);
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
  if (PARAMETERS.includes(parameter)) return;
  if (QUORUM_PARAMETERS.includes(parameter)) {
    throw invalid(`${parameter} belongs to protocol "quorum", which is not available in this version: remove it`);
  }
  throw invalid(`unknown parameter ${quote(parameter)}: the parameters are ${PARAMETERS.join(', ')}`);
}

/** Reads a StorageClass's parameters, and fills in the defaults. */
export function parseSettings(parameters: Record<string, string>): VolumeSettings {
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
  const settings = {
    protocol: read('protocol', String, 'mirror'),
    replicas,
    minReplicas: read('minReplicas', copies, replicas >= 3 ? 2 : 1),
    dissemination: read('dissemination', String, 'auto'),
    failureDomain: read('failureDomain', String, ''),
    ioDeadlineMs: read('ioDeadline', parseDuration, 0),
  };
  checkSettings(settings);
  return settings;
}
