// The notes that record.js keeps beside a data directory, and the power cut that acts on them.
import fs from 'node:fs';
import { join } from 'node:path';
import { deserialize } from 'node:v8';

const SECTOR = 512;
/** Stands for the directory where a note names an inode. */
export const DIRECTORY = 'directory';

export const undoDirOf = (dataDir) => `${dataDir}.undo`;
/** A hard link by which a file can be reached, and brought back, whatever happens to its name. */
export const pinOf = (dataDir, inode) => join(undoDirOf(dataDir), `inode-${inode}`);

/** One log for each process that has used the directory since the last cut, oldest first. */
export const logPaths = (undoDir) =>
  fs
    .readdirSync(undoDir)
    .filter((name) => name.startsWith('log-'))
    .map((_, index) => join(undoDir, `log-${index}`));

/** The inode of each name. Every one is pinned. */
export function listNames(dataDir) {
  return fs.readdirSync(dataDir).map((name) => {
    const { ino } = fs.statSync(join(dataDir, name));
    if (!fs.existsSync(pinOf(dataDir, ino))) fs.linkSync(join(dataDir, name), pinOf(dataDir, ino));
    return [name, ino];
  });
}

/** A last note that a kill cut short is left out: its operation had not begun, or was not yet known to have ended. */
function* notesIn(path) {
  const fd = fs.openSync(path, 'r');
  const take = (length) => {
    const bytes = Buffer.allocUnsafe(length);
    return fs.readSync(fd, bytes) === length ? bytes : undefined;
  };
  for (let length, body; (length = take(4)) && (body = take(length.readUInt32LE()));) yield deserialize(body);
  fs.closeSync(fd);
}

/** Each inode's changes from its oldest unsynced one on. A sync covers the changes that ended before it began. */
function changesAtRisk(undoDir) {
  const changes = new Map();
  let clock = 0;
  for (const path of logPaths(undoDir)) {
    const running = new Map();
    for (const note of notesIn(path)) {
      note.began = ++clock;
      if (note.kind !== 'end') {
        running.set(note.id, note);
        if (!changes.has(note.inode)) changes.set(note.inode, []);
        if (note.kind !== 'sync') changes.get(note.inode).push(note);
        continue;
      }
      const operation = running.get(note.id);
      running.delete(note.id);
      operation.ended = clock;
      if (!note.succeeded) continue;
      const ofInode = changes.get(operation.inode);
      // O_DSYNC vouches for its own write and for no other.
      operation.durable ||= operation.dsync;
      if (operation.kind === 'sync') for (const change of ofInode) change.durable ||= change.ended < operation.began;
      while (ofInode[0]?.durable) ofInode.shift();
    }
    for (const operation of running.values()) operation.ended = clock;
  }
  return changes;
}

/** Takes each sector back through its unsynced versions, newest first, until one survives. */
function revertFile(path, changes, survives) {
  const fd = fs.openSync(path, 'r+');
  const settled = new Set();
  let sizeSettled = false;
  let reverted = 0;
  for (const { offset, before, durable, sizeBefore } of changes.toReversed()) {
    const end = offset + before.length;
    const size = fs.fstatSync(fd).size;
    let kept = before.length === 0 && (durable || survives());
    for (let sector = Math.floor(offset / SECTOR); before.length > 0 && sector * SECTOR < end; sector++) {
      const [from, to] = [Math.max(offset, sector * SECTOR), Math.min(end, (sector + 1) * SECTOR, size)];
      if (durable || settled.has(sector) || survives()) {
        settled.add(sector);
        kept = true;
      } else if (from < to) {
        fs.writeSync(fd, before, from - offset, to - from, from);
        reverted++;
      }
    }
    sizeSettled ||= kept;
    if (!sizeSettled && sizeBefore !== undefined) fs.ftruncateSync(fd, sizeBefore);
  }
  fs.closeSync(fd);
  return reverted;
}

/** Names change in order, as in a journalling file system: some prefix of the unsynced changes survives. */
function revertNames(dataDir, changes, survives) {
  const firstLost = changes.findLastIndex(({ durable }) => durable || survives()) + 1;
  if (firstLost === changes.length) return 0;
  for (const name of fs.readdirSync(dataDir)) fs.rmSync(join(dataDir, name));
  for (const [name, inode] of changes[firstLost].before) fs.linkSync(pinOf(dataDir, inode), join(dataDir, name));
  return changes.length - firstLost;
}

/**
 * Leaves a directory whose process is dead as a loss of power might. `survives()` decides for each unsynced sector,
 * size and name. Returns how many sectors and changes of name were lost.
 */
export function cutPower(dataDir, survives) {
  const undoDir = undoDirOf(dataDir);
  const lost = { sectors: 0, names: 0 };
  if (!fs.existsSync(undoDir)) return lost;
  for (const [inode, changes] of changesAtRisk(undoDir)) {
    if (inode === DIRECTORY) lost.names = revertNames(dataDir, changes, survives);
    else lost.sectors += revertFile(pinOf(dataDir, inode), changes, survives);
  }
  fs.rmSync(undoDir, { recursive: true });
  return lost;
}
