import koffi from 'koffi';

const [SEEK_END, SEEK_DATA, SEEK_HOLE] = process.platform === 'darwin' ? [2, 4, 3] : [2, 3, 4];
const lseek = koffi.load(null).func('int64_t lseek(int, int64_t, int)') as (...args: number[]) => number;

/** The size of a file, or of a block device, for which `stat` has none. Negative if it cannot seek. */
export const endOf = (fd: number): number => lseek(fd, 0, SEEK_END);

/** The ranges of a file that are not holes, as start and end. Where the system cannot tell, the rest counts as data. */
export function* dataRanges(fd: number, offset: number, size: number): Generator<[number, number], void, void> {
  while (offset < size) {
    const start = lseek(fd, offset, SEEK_DATA);
    if (start < 0 && koffi.errno() === koffi.os.errno.ENXIO) return;
    const end = start < 0 ? -1 : lseek(fd, start, SEEK_HOLE);
    if (end <= start) return yield [offset, size];
    if (start < size) yield [start, Math.min(end, size)];
    offset = end;
  }
}
