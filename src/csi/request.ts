import { createHash } from 'node:crypto';
import { isAbsolute, resolve } from 'node:path';
import { checkName } from '../admin/spec.js';
import { AshlarError, type ErrorCode } from '../base/errors.js';
import { quote } from '../base/units.js';

/** The specification's limit on a string. */
const MAX_STRING_BYTES = 128;

export const invalid = (message: string): AshlarError => new AshlarError('invalid', message);

export const digest = (text: string): string => createHash('sha256').update(text).digest('hex');

export function required(field: string, value: string): string {
  if (value === '') throw invalid(`${field} is missing`);
  return value;
}

export function requiredPath(field: string, value: string): string {
  if (!isAbsolute(required(field, value)) || value.includes('\0') || resolve(value) === '/') {
    throw invalid(`${field} must be an absolute path below /, not ${quote(value)}`);
  }
  return resolve(value);
}

export function isVolumeName(text: string): boolean {
  try {
    checkName(text);
    return true;
  } catch {
    return false;
  }
}

/**
 * A volume's or a snapshot's CSI id is its Ashlar name and nothing more, so a PersistentVolume outlives any change of cluster,
 * placement or version. CSI allows names that Ashlar does not, and those are replaced by their hash.
 */
export function idFor(name: string): string {
  if (Buffer.byteLength(required('name', name)) > MAX_STRING_BYTES) {
    throw invalid(`name is longer than ${MAX_STRING_BYTES} bytes`);
  }
  return isVolumeName(name) ? name : `csi-${digest(name).slice(0, 40)}`;
}

/** An id that passes is safe as a file's name. One that does not cannot belong to any volume. */
export function volumeNamed(volumeId: string): string {
  if (isVolumeName(required('volume_id', volumeId))) return volumeId;
  throw new AshlarError('not-found', `there is no volume ${quote(volumeId)}`);
}

export function snapshotNamed(snapshotId: string): string {
  if (isVolumeName(required('snapshot_id', snapshotId))) return snapshotId;
  throw new AshlarError('not-found', `there is no snapshot ${quote(snapshotId)}`);
}

export const failedWith = (error: unknown, ...codes: ErrorCode[]): error is AshlarError =>
  error instanceof AshlarError && codes.includes(error.code);

/** Undoing something that is already gone is a success. */
export async function unlessGone(undo: () => Promise<void>): Promise<object> {
  try {
    await undo();
  } catch (error) {
    if (!failedWith(error, 'not-found')) throw error;
  }
  return {};
}
