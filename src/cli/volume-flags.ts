// The flags that describe a new volume. Those that are a StorageClass's parameters are read by the same code.
import type { Command } from 'commander';
import { PARAMETERS } from '../admin/parameters.js';
import { checkName, roundSize } from '../admin/spec.js';
import { parseSize } from '../base/units.js';
import { flag } from './options.js';

export const volumeSize = flag((text) => roundSize(parseSize(text)));
export const volumeName = (name: string): string => (checkName(name), name);

export const flagFor = (parameter: string): string =>
  `--${parameter.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;

export function withParameters(command: Command, names = Object.keys(PARAMETERS)): Command {
  for (const [name, { value, meaning, fallback }] of Object.entries(PARAMETERS)) {
    if (names.includes(name))
      command.option(`${flagFor(name)} <${value}>`, `${meaning} (default: ${fallback})`.replaceAll('`', ''));
  }
  return command;
}

export const withSettings = (command: Command): Command =>
  withParameters(command).option('--shared', 'let several gateways have it at once');
