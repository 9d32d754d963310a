export const KEY_BYTES = 16;
export const NONCE_BYTES = 12;
export const TAG_BYTES = 16;

/**
 * AES-128-GCM under one key, in one direction. Memory is named by its address, since that is quickest to pass, so the
 * caller answers for every bound. A message is `start`, any number of `crypt`, and then `writeTag` or `hasTag`.
 */
export interface Gcm {
  start(nonce: number, header: number, headerBytes: number): void;
  /** `to` and `from` are equal, or do not overlap. */
  crypt(to: number, from: number, length: number): void;
  writeTag(to: number): void;
  hasTag(at: number): boolean;
  /** Wipes the key. Nothing may be called afterwards. */
  free(): void;
}

export interface GcmLibrary {
  readonly name: string;
  withKey(key: Buffer, encrypts: boolean): Gcm;
}
