// Searches every state of small configurations of the shipped rounds core: see docs/rounds.md.
import { loadCore } from '../unit/rounds/faults.js';
import { search } from './search.js';

const [W, R] = ['write', 'read'];
/** Blocks begin in round 2, and an uncontended write ends in round 4. */
const TIE = { clients: [W, R, R], lastRounds: [3, 4, 6], crashes: true };
const TWO_WRITERS = { clients: [W, W], lastRounds: [6, 6], crashes: true };

/** `histories` must all be reached, which shows that the bounds leave room for the writes to finish. */
const SEARCHES = [
  { ...TIE, histories: ['', 'a'] },
  { ...TWO_WRITERS, histories: ['', 'a', 'ab', 'b', 'ba'] },
  { clients: [W, R], lastRounds: [4, 4], crashes: true, aborts: true, histories: ['', 'a'] },
  { clients: [W, R], lastRounds: [6, 6], crashes: true, stragglers: true, histories: ['', 'a'] },
  { ...TIE, fault: 'tie' },
  { ...TIE, fault: 'no-contest' },
  { ...TWO_WRITERS, fault: 'overwritten' },
];

for (const { fault, histories: expected, ...bounds } of SEARCHES) {
  const { states, violation, histories } = search(await loadCore(fault), bounds);
  const passed = fault ? violation !== undefined : !violation && expected.every((it) => histories.includes(it));
  const clients = bounds.clients.map((kind, i) => `${kind} to round ${bounds.lastRounds[i]}`);
  const faults = ['crashes', 'aborts', 'stragglers'].filter((name) => bounds[name]);
  console.log(
    `${passed ? 'ok    ' : 'FAILED'} ${fault ? `with the fault "${fault}"` : 'as shipped'}; ${[...clients, ...faults].join(', ')}: ` +
      `${states} states, ${violation ?? `no violation, histories ${JSON.stringify(histories)}`}`,
  );
  if (!passed) process.exitCode = 1;
}
