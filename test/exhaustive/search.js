/**
 * Visits every state that some clients and three replicas of one block can reach, each client up to a last round.
 *
 * A client's exchange is two visits, to any two replicas at any two moments, so any one replica may be dead or slow
 * at any time. The tuple may also reach replicas whose replies are lost: until its sender moves on, or with
 * `stragglers` at any later moment. With `crashes` a writer may stop for good, and with `aborts` a client may start
 * again. States that differ only in the names of the replicas count once.
 *
 * A value's `content` lists the writes that it was built from, a letter each, so that a result shows its history.
 */
export function search(core, { clients: kinds, lastRounds, crashes = false, aborts = false, stragglers = false }) {
  const { merge, step, resume, tuples, clients, unwritten, fresh } = tabulate(core, kinds);
  const start = {
    replicas: [unwritten, unwritten, unwritten],
    network: [],
    /** The longest history that an operation has returned. */
    history: '',
    /** Crashed writes that a later operation has missed. */
    buried: '',
    operations: fresh.map((client) => ({ status: 'new', client, at: -1, reply: -1, floor: 0, cut: '' })),
  };
  const changed = (state, index, fields) => ({
    ...state,
    operations: state.operations.with(index, { ...state.operations[index], ...fields }),
  });
  const ended = (status) => ({ status, client: -1, at: -1, reply: -1, floor: 0, cut: '' });

  const sentBy = ({ client }) => clients.items[client]?.sent;
  function movedOn(state, index) {
    const sent = sentBy(state.operations[index]);
    if (stragglers || state.operations.some((other, at) => at !== index && sentBy(other) === sent)) return state;
    return { ...state, network: state.network.filter((tuple) => tuple !== sent) };
  }

  function visit(state, index, at) {
    let operation = state.operations[index];
    if (operation.status === 'new') {
      const cut = state.operations.map(({ status }, other) => (status === 'crashed' ? letter(other) : '')).join('');
      operation = { ...operation, status: 'running', floor: state.history.length, cut };
    }
    const { sent } = clients.items[operation.client];
    const reply = sent < 0 ? state.replicas[at] : merge(state.replicas[at], sent);
    state = { ...state, replicas: state.replicas.with(at, reply) };
    if (operation.at < 0) return changed(state, index, { ...operation, at, reply });

    state = movedOn(state, index);
    const { client, result } = step(operation.client, operation.reply, reply);
    if (result !== undefined) {
      return changed(
        { ...state, ...judge(state, operation, kinds[index], letter(index), result) },
        index,
        ended('done'),
      );
    }
    const next = clients.items[client].sent;
    if (tuples.items[next].round > lastRounds[index]) return undefined;
    const network = state.network.includes(next) ? state.network : [...state.network, next].sort((a, b) => a - b);
    return changed({ ...state, network }, index, { ...operation, client, at: -1, reply: -1 });
  }

  function* moves(state) {
    for (const [index, { status, at: visited, client }] of state.operations.entries()) {
      if (status === 'done' || status === 'crashed') continue;
      for (let at = 0; at < 3; at++) if (at !== visited) yield visit(state, index, at);
      // A reader that crashes, or a writer that has proposed nothing, is the same as one that is slow.
      if (status === 'new' || visited >= 0) continue;
      if (crashes && clients.items[client].core.first) yield changed(state, index, ended('crashed'));
      if (aborts) yield changed(movedOn(state, index), index, { client: resume(client) });
    }
    for (const tuple of state.network) {
      for (const [at, held] of state.replicas.entries()) {
        if (merge(held, tuple) !== held) yield { ...state, replicas: state.replicas.with(at, merge(held, tuple)) };
      }
    }
  }

  function keyOf({ replicas, network, history, buried, operations }) {
    const places = replicas.map((tuple) => tuple << operations.length);
    const numbers = [];
    operations.forEach(({ at }, index) => at >= 0 && (places[at] |= 1 << index));
    let text = `${history} ${buried}`;
    for (const { status, client, reply, floor, cut } of operations) {
      text += status[0].toUpperCase() + cut;
      numbers.push(client + 1, reply + 1, floor);
    }
    return [text, String.fromCharCode(...numbers, ...places.sort((a, b) => a - b), ...network)].join(' ');
  }

  const seen = new Set();
  const histories = new Set();
  try {
    for (const stack = [start]; stack.length > 0;) {
      for (const state of moves(stack.pop())) {
        if (!state) continue;
        if (state.operations.every(({ status }) => status === 'done' || status === 'crashed')) {
          histories.add(state.history);
          continue;
        }
        // Replicas only move forward, so a message that can change none of them now never will.
        state.network = state.network.filter((tuple) => state.replicas.some((held) => merge(held, tuple) !== held));
        if (seen.size < seen.add(keyOf(state)).size) stack.push(state);
      }
    }
  } catch (error) {
    if (!(error instanceof Violation)) throw error;
    return { states: seen.size, violation: error.message };
  }
  return { states: seen.size, histories: [...histories].sort() };
}

class Violation extends Error {}

const letter = (index) => 'abcdefgh'[index];

/** Checks a result against strict linearizability. */
function judge({ history, buried }, { floor, cut }, kind, own, result) {
  const check = (holds, otherwise) => {
    if (!holds) throw new Violation(otherwise);
  };
  check(new Set(result).size === result.length, `a write took effect twice in "${result}"`);
  check(kind === 'read' || result.includes(own), `write ${own} was acknowledged, and is not in "${result}"`);
  const seen = kind === 'read' ? result : result.slice(0, result.indexOf(own) + 1);
  check(seen.startsWith(history) || history.startsWith(seen), `both "${history}" and "${seen}" were decided`);
  check(seen.length >= floor, `"${seen}" was returned after "${history}"`);
  const longest = seen.length > history.length ? seen : history;
  const missed = [...new Set([...buried, ...[...cut].filter((write) => !seen.includes(write))])].sort();
  for (const write of missed) check(!longest.includes(write), `the crashed write ${write} surfaced late`);
  return { history: longest, buried: missed.join('') };
}

/** Numbers the distinct things it is given. */
class Table {
  items = [];
  #numbers = new Map();

  number(item) {
    const key = JSON.stringify(item);
    if (!this.#numbers.has(key)) this.#numbers.set(key, this.items.push(item) - 1);
    if (this.items.length > LIMIT) throw new Error('too many distinct tuples or clients for a state key');
    return this.#numbers.get(key);
  }
}

const LIMIT = 8192;

/** The core's functions over numbered tuples and clients, each computed once. */
function tabulate(core, kinds) {
  const tuples = new Table();
  const clients = new Table();
  const remember = (compute) => {
    const results = new Map();
    return (a, b = 0, c = 0) => {
      const key = (c * LIMIT + b) * LIMIT + a;
      let result = results.get(key);
      if (result === undefined) results.set(key, (result = compute(a, b, c)));
      return result;
    };
  };
  const writers = kinds.map((_, index) => index + 1);
  const number = ({ index, serial }, client) =>
    clients.number({
      index,
      serial,
      core: { ...client, change: undefined },
      sent: client.sent ? tuples.number(client.sent) : -1,
    });

  function revive(client) {
    const owner = { ...clients.items[client] };
    const apply = (base) => ({
      ...core.successor(base, { writer: owner.index + 1, serial: ++owner.serial }, false, writers),
      content: (base.content ?? '') + letter(owner.index),
    });
    const change = kinds[owner.index] === 'write' ? { isMoot: () => false, apply } : undefined;
    return [owner, Object.assign(new core.Client(), owner.core, { change })];
  }

  return {
    tuples,
    clients,
    unwritten: tuples.number(core.UNWRITTEN),
    fresh: kinds.map((_, index) => number({ index, serial: 0 }, new core.Client())),
    merge: remember((held, incoming) => tuples.number(core.merge(tuples.items[held], tuples.items[incoming]))),
    step: remember((client, first, second) => {
      const [owner, revived] = revive(client);
      const value = revived.gather([tuples.items[first], tuples.items[second]]);
      return value ? { result: value.content ?? '' } : { client: number(owner, revived) };
    }),
    resume: remember((client) => {
      const [owner, revived] = revive(client);
      revived.resume();
      return number(owner, revived);
    }),
  };
}
