// A directory in memory that fails the ways real ones do. It implements `Disk` of src/store/disk.ts.
const SECTOR = 512;
const PAGE = 4096;
const ZEROS = Buffer.alloc(PAGE);

/** A store geometry that checkpoints, wraps its journal and evicts tables within dozens of writes. */
export const TINY_GEOMETRY = Object.freeze({
  extentBytes: 16 * 1024,
  journalBytes: 128 * 1024,
  slotsPerFile: 64,
  cachedTables: 4,
  catalogSlackBytes: 32 * 1024,
  stagedBytes: 4 * 1024 * 1024,
  reserveBytes: 1024 * 1024,
});

const failure = (code, what) => Object.assign(new Error(`${code}: simulated failure of ${what}`), { code });

/** One file's content. Pages are never changed in place, so the cache and the platter can share them. */
class Inode {
  cache = new Map();
  platter = new Map();
  /** For each page, the versions written since its last sync, oldest first. A hole is `undefined`. */
  dirty = new Map();
  size = 0;
  syncedSize = 0;

  read(into, position) {
    for (let done = 0; done < into.length;) {
      const start = (position + done) % PAGE;
      const page = this.cache.get(Math.floor((position + done) / PAGE)) ?? ZEROS;
      done += page.copy(into, done, start, Math.min(PAGE, start + into.length - done));
    }
  }

  put(index, page) {
    setPage(this.cache, index, page);
    const versions = this.dirty.get(index);
    if (versions) versions.push(page);
    else this.dirty.set(index, [page]);
  }

  /** Takes `data` over. */
  write(data, position) {
    for (let done = 0; done < data.length;) {
      const index = Math.floor((position + done) / PAGE);
      const start = (position + done) % PAGE;
      const length = Math.min(PAGE - start, data.length - done);
      const page = length === PAGE ? data.subarray(done, done + PAGE) : Buffer.from(this.cache.get(index) ?? ZEROS);
      if (length < PAGE) data.copy(page, start, done, done + length);
      this.put(index, page);
      done += length;
    }
    if (data.length > 0) this.size = Math.max(this.size, position + data.length);
  }

  punch(from, to) {
    for (const [index, page] of this.cache) {
      const start = Math.max(0, from - index * PAGE);
      const end = Math.min(PAGE, to - index * PAGE);
      if (start < end) this.put(index, end - start === PAGE ? undefined : Buffer.from(page).fill(0, start, end));
    }
  }

  /** Each sector of a dirty page reaches the platter in one of its versions with chance `keep`. */
  tear(index, random, keep) {
    const versions = this.dirty.get(index);
    if (!versions) return;
    this.dirty.delete(index);
    const page = Buffer.from(this.platter.get(index) ?? ZEROS);
    for (let at = 0; at < PAGE; at += SECTOR) {
      if (random() < keep) (versions[Math.floor(random() * versions.length)] ?? ZEROS).copy(page, at, at, at + SECTOR);
    }
    setPage(this.platter, index, page.equals(ZEROS) ? undefined : page);
  }
}

function setPage(pages, index, page) {
  if (page) pages.set(index, page);
  else pages.delete(index);
}

function pagesOf(position, length) {
  const first = Math.floor(position / PAGE);
  const pages = [];
  for (let index = first; index * PAGE < position + length; index++) pages.push(index);
  return pages;
}

export class SimDisk {
  /** The chance of each fault, per call. Change them at any time. */
  faults = {
    /** A read or write fails with EIO and does nothing. */
    transient: 0,
    /** A sync fails. Its pages stay in the cache, marked clean, and may never reach the platter. */
    sync: 0,
    /** A write stores one wrong bit and reports success. */
    corruptWrite: 0,
  };
  /** The chance that `readAtOnce` finds its bytes in the page cache. */
  cachedShare = 0.5;
  /** The chance that `writeThroughAtOnce` writes. No crash can fall within such a write, so it is the easier case. */
  quickShare = 0.25;
  /** Calls that change something, so far. */
  changes = 0;
  #names = new Map();
  #syncedNames = new Map();
  /** Changes of names since `syncNames`, each a list of [name, inode or undefined] that happens as one. */
  #renames = [];
  /** What each call in progress may have done by the time of a crash. */
  #running = new Set();
  #life = 0;

  /** `schedule(delay, action)` must outlive the process that uses the disk. `latency()` gives each call's delay. */
  constructor({ random, schedule, path = '/sim', totalBytes = 2 ** 40, latency, faults }) {
    Object.assign(this, { random, schedule, path, totalBytes });
    this.latency = latency ?? (() => 0.05 + random() * (random() < 0.05 ? 5 : 0.5));
    Object.assign(this.faults, faults);
  }

  /** This disk for one process: after the next crash, none of its calls does anything or returns. */
  mount() {
    const life = this.#life;
    const view = { path: this.path };
    for (const name of ['list', 'open', 'rename', 'remove', 'syncNames', 'space']) {
      view[name] = (...args) => (life === this.#life ? this[name](...args) : new Promise(() => {}));
    }
    return view;
  }

  /** `kill -9`: the page cache survives, calls in progress may have taken effect, and open files go dead. */
  crash() {
    for (const { partly } of this.#running) if (partly && this.random() < 0.6) partly();
    this.#running.clear();
    this.#life++;
  }

  /** A crash that also keeps only some of the unsynced sectors and changes of names. */
  powerLoss() {
    this.crash();
    const keep = this.#someChance();
    for (const change of this.#renames.splice(0)) if (this.random() < keep) setNames(this.#syncedNames, change);
    this.#names = new Map(this.#syncedNames);
    for (const inode of new Set(this.#names.values())) {
      const keepSectors = this.#someChance();
      for (const index of [...inode.dirty.keys()]) inode.tear(index, this.random, keepSectors);
      if (this.random() >= keepSectors) inode.size = inode.syncedSize;
      inode.syncedSize = inode.size;
      for (const [index, page] of inode.platter) {
        const end = inode.size - index * PAGE;
        if (end < PAGE) setPage(inode.platter, index, end > 0 ? Buffer.from(page).fill(0, end) : undefined);
      }
      inode.cache = new Map(inode.platter);
    }
  }

  /** Flips one stored bit, in a file whose name `accept` likes. Returns where, or undefined if there is none. */
  flipBit(accept = () => true) {
    const pick = (list) => list[Math.floor(this.random() * list.length)];
    const pages = [...this.#names]
      .filter(([name]) => accept(name))
      .flatMap(([name, inode]) => [...inode.cache.keys()].map((index) => ({ name, inode, start: index * PAGE })))
      .filter(({ inode, start }) => start < inode.size);
    if (pages.length === 0) return undefined;
    const { name, inode, start } = pick(pages);
    const position = start + Math.floor(this.random() * Math.min(PAGE, inode.size - start));
    this.damage(name, position, 1 << Math.floor(this.random() * 8));
    return { name, position };
  }

  /** Inverts the bits of `mask` in one byte, in the cache and on the platter. */
  damage(name, position, mask = 0xff) {
    const inode = this.#names.get(name);
    const index = Math.floor(position / PAGE);
    for (const pages of [inode.cache, inode.platter]) {
      const page = Buffer.from(pages.get(index) ?? ZEROS);
      page[position % PAGE] ^= mask;
      pages.set(index, page);
    }
  }

  /** The names, at once. */
  names() {
    return [...this.#names.keys()].sort();
  }

  /** A copy of a file's content, at once. */
  peek(name) {
    const inode = this.#names.get(name);
    const content = Buffer.alloc(inode.size);
    inode.read(content, 0);
    return content;
  }

  /** Durably replaces a file, or deletes it if there is no content. For use while no process has it open. */
  poke(name, content) {
    const inode = content && new Inode();
    if (inode) {
      inode.write(Buffer.from(content), 0);
      inode.dirty.clear();
      Object.assign(inode, { platter: new Map(inode.cache), syncedSize: inode.size });
    }
    for (const names of [this.#names, this.#syncedNames]) setNames(names, [[name, inode]]);
  }

  /** A replaced disk: a crash that leaves nothing. */
  wipe() {
    this.crash();
    this.#names.clear();
    this.#syncedNames.clear();
    this.#renames = [];
  }

  get usedBytes() {
    let pages = 0;
    for (const inode of this.#names.values()) pages += inode.cache.size;
    return pages * PAGE;
  }

  list() {
    return this.#call(this.#life, () => this.names());
  }

  open(name) {
    const life = this.#life;
    return this.#call(life, () => {
      if (!this.#names.has(name)) this.#rename([[name, new Inode()]]);
      return this.#handle(this.#names.get(name), life);
    });
  }

  rename(from, to) {
    return this.#call(this.#life, () => {
      if (!this.#names.has(from)) throw failure('ENOENT', 'rename');
      this.#rename([[from], [to, this.#names.get(from)]]);
    });
  }

  remove(name) {
    return this.#call(this.#life, () => this.#rename([[name]]));
  }

  syncNames() {
    const covered = new Set(this.#renames);
    return this.#call(this.#life, () => {
      if (this.#strikes('sync')) throw failure('EIO', 'a directory sync');
      while (covered.has(this.#renames[0])) setNames(this.#syncedNames, this.#renames.shift());
    });
  }

  space() {
    return this.#call(this.#life, () => ({
      totalBytes: this.totalBytes,
      freeBytes: Math.max(0, this.totalBytes - this.usedBytes),
    }));
  }

  #rename(change) {
    this.changes++;
    setNames(this.#names, change);
    this.#renames.push(change);
  }

  #someChance() {
    return [0, 0.5, 0.9, 1][Math.floor(this.random() * 4)];
  }

  #strikes(fault) {
    return this.faults[fault] > 0 && this.random() < this.faults[fault];
  }

  #call(life, effect, partly) {
    return new Promise((resolve, reject) => {
      if (life !== this.#life) return;
      const call = { partly };
      this.#running.add(call);
      this.schedule(this.latency(), () => {
        if (!this.#running.delete(call)) return;
        try {
          resolve(effect());
        } catch (error) {
          reject(error);
        }
      });
    });
  }

  #fits(inode, data, position) {
    const added = pagesOf(position, data.length).filter((index) => !inode.cache.has(index)).length;
    return added === 0 || this.usedBytes + added * PAGE <= this.totalBytes;
  }

  #write(inode, data, position) {
    if (!this.#fits(inode, data, position)) throw failure('ENOSPC', 'a write');
    if (this.#strikes('corruptWrite')) data[Math.floor(this.random() * data.length)] ^= 1;
    this.changes++;
    inode.write(data, position);
  }

  /** Makes durable the versions that these pages have now, once the result is called. */
  #beginSync(inode, indexes, size) {
    const covered = indexes.map((index) => [index, inode.dirty.get(index), inode.dirty.get(index).at(-1)]);
    return () => {
      if (this.#strikes('sync')) {
        const keep = this.#someChance();
        for (const index of indexes) inode.tear(index, this.random, keep);
        throw failure('EIO', 'a sync');
      }
      for (const [index, versions, page] of covered) {
        const at = inode.dirty.get(index) === versions ? versions.indexOf(page) : -1;
        if (at < 0) continue;
        setPage(inode.platter, index, page);
        if (page) versions.splice(0, at + 1);
        else while (versions.length > 0 && !versions[0]) versions.shift();
        if (versions.length === 0) inode.dirty.delete(index);
      }
      inode.syncedSize = size === inode.size ? size : Math.max(size, inode.syncedSize);
    };
  }

  #handle(inode, life) {
    let closed = false;
    const call = (effect, partly) => {
      if (closed) return Promise.reject(failure('EBADF', 'a call on a closed file'));
      return this.#call(life, effect, partly);
    };
    const read = (into, position) =>
      call(() => {
        if (this.#strikes('transient')) throw failure('EIO', 'a read');
        inode.read(into, position);
      });
    const readNow = (into, position, chance = 1) => {
      const works = !closed && life === this.#life && this.random() < chance && !this.#strikes('transient');
      if (works) inode.read(into, position);
      else into.fill(0xee);
      return works;
    };
    const write = (data, position, effect) =>
      call(effect, () => {
        const pages = this.random() < 0.7 ? Infinity : Math.floor((this.random() * data.length) / PAGE);
        if (this.#fits(inode, data, position)) inode.write(data.subarray(0, pages * PAGE), position);
      });
    const writeParts = (parts, position) => {
      const data = Buffer.concat(parts);
      return write(data, position, () => {
        if (this.#strikes('transient')) throw failure('EIO', 'a write');
        this.#write(inode, data, position);
      });
    };
    const writeAndSync = (data, position) => {
      this.#write(inode, data, position);
      this.#beginSync(inode, pagesOf(position, data.length), Math.max(inode.syncedSize, position + data.length))();
    };
    return {
      read,
      readAtOnce: (into, position) => readNow(into, position, this.cachedShare),
      readNow,
      tryRead: (into, position) =>
        read(into, position).then(
          () => true,
          () => (into.fill(0xee), false),
        ),
      // As on a file system without direct I/O, which is the harder case: unsynced pages show.
      readThrough: read,
      write: writeParts,
      scatter: async (pieces) => {
        const results = await Promise.allSettled(pieces.map(({ data, position }) => writeParts(data, position)));
        return pieces.filter((_, n) => results[n].status === 'rejected');
      },
      writeThrough: (source, position) => {
        const data = Buffer.from(source);
        return write(data, position, () => writeAndSync(data, position));
      },
      writeThroughAtOnce: (source, position) => {
        if (closed || life !== this.#life || !(this.quickShare > 0 && this.random() < this.quickShare)) return false;
        writeAndSync(Buffer.from(source), position);
        return true;
      },
      sync: () => call(this.#beginSync(inode, [...inode.dirty.keys()], inode.size)),
      size: () => call(() => inode.size),
      truncate: (size) =>
        call(() => {
          this.changes++;
          inode.punch(size, Infinity);
          inode.size = size;
        }),
      punch: (position, length) =>
        call(() => {
          this.changes++;
          inode.punch(position, position + length);
        }),
      close: () => this.#call(life, () => void (closed = true)),
    };
  }
}

function setNames(names, change) {
  for (const [name, inode] of change) {
    if (inode) names.set(name, inode);
    else names.delete(name);
  }
}
