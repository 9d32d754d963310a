import { constants, readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { SECTOR } from '../base/geometry.js';
import { ensureNode } from './libc.js';

/** Clear of the numbers that other software asks for by name. */
export const FIRST_NUMBER = 1000;
/** udev opens a device for a moment after each change. */
export const OPENER_PATIENCE_MS = 1500;

export const attributePath = (device: string, name: string): string => `/sys/block/${basename(device)}/${name}`;

/** Undefined if the device, or that attribute of it, has gone. */
export function attributeOf(device: string, name: string): string | undefined {
  try {
    return readFileSync(attributePath(device, name), 'utf8').trim();
  } catch {
    return undefined;
  }
}

export const sizeOf = (device: string): number => Number(attributeOf(device, 'size') ?? 0) * SECTOR;

export function ensureDeviceNode(device: string): string {
  const [major = 0, minor = 0] = readFileSync(attributePath(device, 'dev'), 'utf8').split(':').map(Number);
  return ensureNode(device, constants.S_IFBLK, major, minor);
}
