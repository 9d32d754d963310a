import type { Random } from '../base/random.js';
import type { Content } from './content.js';
import type { Deferred } from './deferred.js';
import type { Geometry } from './geometry.js';
import type { Io } from './io.js';
import type { Maps } from './maps.js';
import type { SlotFiles } from './slot-files.js';
import type { Slots } from './slots.js';
import type { State } from './state.js';
import type { Tables } from './tables.js';

/** What recovery builds, and every other part of a store works on. */
export interface Parts {
  readonly io: Io;
  readonly random: Random;
  readonly geometry: Geometry;
  readonly files: SlotFiles;
  readonly tables: Tables;
  readonly deferred: Deferred;
  readonly slots: Slots;
  readonly content: Content;
  readonly state: State;
  readonly maps: Maps;
}

export const newNonce = (random: Random): number => Math.floor(random() * 2 ** 32);
