// Memory for whole transfers. In small pages, one is 256 pieces to pin, to map and to hand to a disk, which may take
// no more than that in its whole queue. Where the kernel has no huge pages to give, this is ordinary memory.
import koffi from 'koffi';
import { MAX_TRANSFER, MiB, roundUp } from './geometry.js';

const HUGE_PAGE = 2 * MiB;
/** As many as one gateway can have in flight. */
export const HUGE_BUFFERS = 32;
const PROT_READ_WRITE = 3;
const MAP_PRIVATE_ANONYMOUS = 0x22;
const MADV_DONTNEED = 4;
const MADV_HUGEPAGE = 14;
const MADV_POPULATE_WRITE = 23;

const libc = koffi.load('libc.so.6');
const mmap = libc.func('intptr_t mmap(void *, size_t, int, int, int, int64_t)');
const madvise = libc.func('int madvise(intptr_t, size_t, int)');
const PAGE = libc.func('int getpagesize()')() as number;

/** Gives the kernel the pages that lie wholly in this range. What they held is lost. */
export function dropPages(address: number, bytes: number): void {
  const start = roundUp(address, PAGE);
  const end = address + bytes - ((address + bytes) % PAGE);
  if (end > start) madvise(start, end - start, MADV_DONTNEED);
}

/** Asks for the pages that this range touches, and changes nothing in them. Linux before 5.14 leaves that to faults. */
export function fetchPages(address: number, bytes: number): void {
  madvise(address - (address % PAGE), bytes + (address % PAGE), MADV_POPULATE_WRITE);
}

/** A fixed number of aligned buffers of `MAX_TRANSFER` bytes. One that is not put back returns when it is collected. */
export class HugeBuffers {
  private readonly addresses = new WeakMap<Buffer, number>();
  private readonly spare: Buffer[] = [];
  /** So many at the start of `spare` have lain there since `shrinkToUse`. */
  private unused = 0;
  private readonly collected = new FinalizationRegistry<number>((address) => this.spare.unshift(this.at(address)));

  constructor() {
    const bytes = HUGE_BUFFERS * MAX_TRANSFER;
    const mapped = Number(mmap(null, bytes + HUGE_PAGE, PROT_READ_WRITE, MAP_PRIVATE_ANONYMOUS, -1, 0));
    if (mapped === -1) return;
    const start = Math.ceil(mapped / HUGE_PAGE) * HUGE_PAGE;
    madvise(start, bytes, MADV_HUGEPAGE);
    for (let n = HUGE_BUFFERS - 1; n >= 0; n--) this.spare.push(this.at(start + n * MAX_TRANSFER));
  }

  take(): Buffer | undefined {
    const buffer = this.spare.pop();
    this.unused = Math.min(this.unused, this.spare.length);
    return buffer;
  }

  /** False if the buffer is not one of these. */
  put(buffer: Buffer): boolean {
    return this.addresses.has(buffer) && this.spare.push(buffer) > 0;
  }

  /** Gives the kernel the pages of which no part is in use. */
  shrink(among = this.spare): void {
    const spare = new Set(among.map((buffer) => this.addresses.get(buffer)!));
    for (const address of spare) {
      if (address % HUGE_PAGE === 0 && spare.has(address + MAX_TRANSFER)) dropPages(address, HUGE_PAGE);
    }
  }

  /** As `shrink`, but keeps what has been used since the last call. */
  shrinkToUse(): void {
    this.shrink(this.spare.slice(0, this.unused));
    this.unused = this.spare.length;
  }

  private at(address: number): Buffer {
    const memory = koffi.view(BigInt(address), MAX_TRANSFER);
    this.collected.register(memory, address);
    const buffer = Buffer.from(memory);
    this.addresses.set(buffer, address);
    return buffer;
  }
}
