import { existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

const ROOT = '/sys/fs/cgroup';

/** Where the lab called `name` has its cgroups: one directory for each hierarchy. */
function homes(name) {
  // In version 2 a cgroup with processes cannot give controllers to children, so the lab cannot nest under its caller.
  if (existsSync(join(ROOT, 'cgroup.controllers'))) return [join(ROOT, name)];
  return readFileSync('/proc/self/cgroup', 'utf8')
    .trim()
    .split('\n')
    .map((line) => /^\d+:(?:name=)?([^:]*):(.*)$/.exec(line))
    .map(([, controllers, path]) => join(ROOT, controllers || 'unified', path, name))
    .filter((home) => existsSync(dirname(home)));
}

function create(group) {
  if (existsSync(group)) return;
  const parent = dirname(group);
  mkdirSync(group);
  const inherit = (from, to, change = (text) => text) =>
    existsSync(from) && existsSync(to) && writeFileSync(to, change(readFileSync(from, 'utf8')));
  for (const file of ['cpuset.cpus', 'cpuset.mems']) inherit(join(parent, file), join(group, file));
  const enable = (controllers) => controllers.replace(/\w+/g, '+$&');
  if (existsSync(join(ROOT, 'cgroup.controllers'))) {
    inherit(join(parent, 'cgroup.controllers'), join(parent, 'cgroup.subtree_control'), enable);
  }
}

/** Moves a process into the cgroups of one part of the lab, such as a node. */
export function joinCgroups(lab, part, pid) {
  for (const home of homes(lab)) {
    create(home);
    // A cgroup competes for the CPU as one process does, but this one holds dozens.
    for (const [file, one] of Object.entries({ 'cpu.shares': 1024, 'cpu.weight': 100 })) {
      if (existsSync(join(home, file))) writeFileSync(join(home, file), String(12 * one));
    }
    create(join(home, part));
    writeFileSync(join(home, part, 'cgroup.procs'), String(pid));
  }
}

function removeTree(group) {
  for (const entry of readdirSync(group, { withFileTypes: true })) {
    if (entry.isDirectory()) removeTree(join(group, entry.name));
  }
  rmdirSync(group);
}

/** Throws while a process remains in one of them. */
export function removeCgroups(lab) {
  for (const home of homes(lab).filter(existsSync)) removeTree(home);
}
