// The faults of a run, as plain data that depends on nothing but the seed.
import { MEMBERS } from './cluster.js';

/** Each kind of fault, with whom it strikes and how many times in one pass through the deck. */
const DECK = Object.entries({
  kill: { 'chunk-server': 4, manager: 2, gateway: 2, 'all-managers': 1 },
  freeze: { 'chunk-server': 4, manager: 2, gateway: 2, 'all-managers': 1 },
  partition: { 'chunk-server': 3, manager: 2, gateway: 2, 'all-managers': 1 },
  'one-way-partition': { 'chunk-server': 3, manager: 2, gateway: 2 },
  'power-loss': { node: 4, 'all-nodes': 1, 'database-host': 1 },
}).flatMap(([kind, targets]) => Object.entries(targets).flatMap(([target, n]) => Array(n).fill({ kind, target })));

/** A run of this many faults has every kind on every role. */
export const DECK_SIZE = DECK.length;

/** One episode in this many has long faults. */
const LONG_EVERY = 6;

const namesOf = (wanted) => MEMBERS.filter(wanted).map(({ name }) => name);

function victimsOf(target, random) {
  if (target === 'database-host') return ['database-host'];
  if (target === 'all-nodes') return namesOf(() => true);
  if (target === 'all-managers') return namesOf(({ role }) => role === 'manager');
  if (target !== 'node') return [random.pick(namesOf(({ role }) => role === target))];
  const chosen = random.pick(MEMBERS).node;
  return namesOf(({ node }) => node === chosen);
}

/** Whom a partition hides its victims from: everyone, one role, or one process. */
function peersOf(victims, random) {
  const others = MEMBERS.filter(({ name }) => !victims.includes(name));
  const one = random.pick(others);
  const everyone = () => true;
  const wanted = random.pick([everyone, everyone, ({ role }) => role === one.role, (member) => member === one]);
  return others.filter(wanted).map(({ name }) => name);
}

function detail({ kind, target }, long, random) {
  const victims = victimsOf(target, random);
  // A long fault outlasts a lease, so that a server is evicted and has to catch up.
  // A restart takes time of its own, so a short crash needs no more.
  const shortMs = kind === 'kill' || kind === 'power-loss' ? 150 : 600;
  const holdMs = long ? random.int(2200, 5000) : random.int(20, shortMs);
  const fault = { kind, target, victims, holdMs, seed: random.int(0, 2 ** 31) };
  if (kind.endsWith('partition')) return { ...fault, peers: peersOf(victims, random), outward: random.chance(0.5) };
  if (kind === 'freeze') return fault;
  return {
    ...fault,
    // It strikes again this long into the restart, to hit recovery itself.
    againAfterMs: random.chance(0.12) ? random.int(200, 1200) : undefined,
    survival: kind === 'power-loss' ? random.pick([0, 0, 0.5, 0.95]) : undefined,
  };
}

/** Two faults may not both stop one process. */
const clash = (a, b) => !a.peers && !b.peers && a.victims.some((name) => b.victims.includes(name));

/**
 * Episodes of faults that overlap. After each, clients must get going again; one that is `settled` also waits
 * beforehand for full redundancy, while the others strike a cluster that may still be healing.
 */
export function planEpisodes(random, count) {
  const cards = [];
  while (cards.length < count) {
    const shuffled = DECK.map((card) => ({ card, rank: random() })).sort((a, b) => a.rank - b.rank);
    cards.push(...shuffled.map(({ card }) => card));
  }
  cards.length = count;
  const episodes = [];
  while (cards.length > 0) {
    const size = random.pick([1, 1, 1, 2, 3, 4, 5]);
    const long = episodes.length % LONG_EVERY === 1;
    const faults = [];
    while (faults.length < size && cards.length > 0) {
      const first = faults.length === 0;
      const fault = detail(cards[0], long && (first || random.chance(0.5)), random);
      if (faults.some((other) => clash(fault, other))) break;
      cards.shift();
      faults.push({ ...fault, afterMs: first ? 0 : random.int(0, faults[0].holdMs) });
    }
    episodes.push({ faults, settled: random.chance(faults.length === 1 ? 0.7 : 0.15) });
  }
  return episodes;
}
