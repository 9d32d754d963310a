// An NBD device outlives its attacher. All that the next one must know is in the text that the kernel keeps with it.
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { type Mode, MODES } from './attachments.js';
import { attributeOf, numberOf } from './block-device.js';

export interface Label {
  volume: string;
  tenure: string;
  mode: Mode;
}

/** Attachers are told apart by their socket. Nodes that share a kernel have the same path, on other file systems. */
function prefixOf(attacherSocket: string): string {
  const place = `${statSync(dirname(attacherSocket), { throwIfNoEntry: false })?.dev}:${resolve(attacherSocket)}`;
  return `ashlar:${createHash('sha256').update(place).digest('hex').slice(0, 16)}:`;
}

export const formatLabel = (attacherSocket: string, { volume, tenure, mode }: Label): string =>
  prefixOf(attacherSocket) + [mode, tenure, volume].map(encodeURIComponent).join(':');

/** The devices of the attachers at that socket, oldest first. */
export function labelledDevices(attacherSocket: string): (Label & { device: string; text: string })[] {
  const prefix = prefixOf(attacherSocket);
  const birth = (device: string): number => Number(attributeOf(device, 'diskseq') ?? numberOf(device));
  return (existsSync('/sys/block') ? readdirSync('/sys/block') : [])
    .filter((name) => /^nbd\d+$/.test(name))
    .map((name) => `/dev/${name}`)
    .sort((a, b) => birth(a) - birth(b))
    .flatMap((device) => {
      const text = attributeOf(device, 'backend');
      if (!text?.startsWith(prefix)) return [];
      const [word, tenure = '', volume = ''] = text.slice(prefix.length).split(':').map(decodeURIComponent);
      const mode = MODES.find((mode) => mode === word);
      return mode ? [{ device, text, mode, tenure, volume }] : [];
    });
}
