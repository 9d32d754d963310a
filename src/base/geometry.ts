export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
export const TiB = 1024 * GiB;

/** Every request is aligned to a sector. */
export const SECTOR = 512;
/** The unit of checksums and of linearizability. */
export const BLOCK = 4 * KiB;
/** The most data in one read or write of a chunk. Such a request never crosses a multiple of it. */
export const MAX_TRANSFER = MiB;
/** The data of a shorter write may only be lent, so whoever needs it after the call that brings it makes a copy. */
export const LEAST_KEPT_BYTES = 64 * KiB;
/** The unit of placement. Each volume records its own, so that simulations can use small ones. */
export const CHUNK_BYTES = GiB;
export const MAX_VOLUME_BYTES = 16 * TiB;

export const roundUp = (value: number, unit: number): number => Math.ceil(value / unit) * unit;

/** A volume's id and a chunk's index in it, as one safe integer. */
export type ChunkId = number;

const CHUNKS_PER_VOLUME = 2 ** 20;

export const chunkId = (volume: number, index: number): ChunkId => volume * CHUNKS_PER_VOLUME + index;
export const volumeOf = (chunk: ChunkId): number => Math.floor(chunk / CHUNKS_PER_VOLUME);
export const indexOf = (chunk: ChunkId): number => chunk % CHUNKS_PER_VOLUME;

type Span = { offset: number; length: number };

const startsBeforeEnd = (a: Span, of: Span): boolean => a.offset - (a.offset % BLOCK) < of.offset + of.length;

/** Operations on different sectors of one block must be ordered too, since the block is the register. */
export const sharesBlock = (a: Span, b: Span): boolean => startsBeforeEnd(a, b) && startsBeforeEnd(b, a);
