import { readFileSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { SECTOR } from '../base/geometry.js';

/** Clear of the numbers that other software asks for by name. */
export const FIRST_NUMBER = 1000;
/** udev opens a device for a moment after each change. */
export const OPENER_PATIENCE_MS = 1500;

export const numberOf = (device: string): number => Number(/\d+$/.exec(device)?.[0]);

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

/** Sets attributes of the device's queue, in order. Says whether the kernel took them all. */
export function tune(device: string, settings: Record<string, string | number>): boolean {
  try {
    for (const [name, value] of Object.entries(settings))
      writeFileSync(attributePath(device, `queue/${name}`), String(value));
    return true;
  } catch {
    return false;
  }
}
