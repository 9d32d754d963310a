// Each scenario runs on the shipped core, and on a copy with one repair taken out, where it must go wrong.
import { expect, test } from 'vitest';
import { loadCore } from './faults.js';

/** Three replicas of one block, A, B and C. Clients are told which of them each exchange reaches, in order. */
function stageOf(core) {
  const replicas = { A: core.UNWRITTEN, B: core.UNWRITTEN, C: core.UNWRITTEN };
  const writers = [];
  function client(change) {
    const inner = new core.Client(change);
    const reach = (name) => (replicas[name] = inner.sent ? core.merge(replicas[name], inner.sent) : replicas[name]);
    const self = {
      result: undefined,
      /** One exchange for each argument. */
      exchange(...majorities) {
        for (const names of majorities) {
          const value = inner.gather([...names].map(reach));
          if (value) self.result = value.content ?? '';
        }
        return self;
      },
      /** The next message reaches these, and the client hears nothing. */
      send(names) {
        [...names].forEach(reach);
        return self;
      },
      /** Goes on until its next message has a value of its own. */
      untilProposal(names) {
        while (!inner.first) self.exchange(names);
        return self;
      },
      finish(names) {
        for (let left = 20; self.result === undefined && left > 0; left--) self.exchange(names);
        return self.result;
      },
    };
    return self;
  }
  return {
    reader: () => client(),
    /** `content` is what it writes, or a function of what the block holds. */
    writer(content) {
      const writer = writers.push(writers.length + 1);
      let serial = 0;
      const apply = (base) => ({
        ...core.successor(base, { writer, serial: ++serial }, false, writers),
        content: typeof content === 'string' ? content : content(base.content ?? ''),
      });
      return client({ isMoot: () => false, apply });
    },
  };
}

function scenario(name, { fault, play, right, wrong }) {
  test(name, async () => expect(play(stageOf(await loadCore()))).toEqual(right));
  test(`without its repair, it is not so that ${name}`, async () => {
    expect(play(stageOf(await loadCore(fault)))).toEqual(wrong);
  });
}

scenario('a tie keeps the value that was sent', {
  fault: 'tie',
  play({ reader, writer }) {
    // The writer crashes when its value has reached A alone.
    writer('w').untilProposal('BC').send('A');
    const [first, second] = [reader().exchange('BC'), reader().exchange('BC')];
    // Both readers carry the old value into the round that w is in, and the second finds w there.
    first.exchange('BC');
    second.exchange('AB');
    return [first.finish('BC'), second.finish('AB')];
  },
  right: ['', ''],
  wrong: ['', 'w'],
});

scenario('two writes of equal bytes are two values', {
  fault: 'content',
  play({ reader, writer }) {
    const [one, other] = [1, 2].map(() => writer((old) => `${old}+`).exchange('AB'));
    for (const client of [one, other]) client.untilProposal('AB');
    // Both propose the same bytes in the same round. Taken for one value they are no rivals, so each is decided.
    one.exchange('AB');
    other.exchange('BC');
    one.finish('AB');
    other.finish('BC');
    return reader().finish('AC');
  },
  right: '++',
  wrong: '+',
});

scenario('a slow writer does not impose its value again', {
  fault: 'insist',
  play({ reader, writer }) {
    const slow = writer('v').untilProposal('AB').send('AB');
    const reads = [reader().finish('AB')];
    writer('w').finish('AB');
    reads.push(reader().finish('AB'));
    slow.finish('AB');
    return [...reads, reader().finish('AB')];
  },
  right: ['v', 'w', 'w'],
  wrong: ['v', 'w', 'v'],
});

scenario("a crashed writer's value does not surface after a read has missed it", {
  fault: 'no-contest',
  play({ reader, writer }) {
    writer('w').untilProposal('AB').send('C');
    return [reader().finish('AB'), reader().finish('CA')];
  },
  right: ['', ''],
  wrong: ['', 'w'],
});

scenario('a write of part of a block that loses is made again on the winner', {
  fault: 'overwritten',
  play({ reader, writer }) {
    const left = writer((old) => `L${old}`).untilProposal('AB');
    writer((old) => `${old}R`).finish('AB');
    left.finish('AB');
    return reader().finish('BC');
  },
  right: 'LR',
  wrong: 'R',
});

test('alone, a write takes four exchanges and a read one', async () => {
  const { reader, writer } = stageOf(await loadCore());
  const write = writer('v').exchange('AB', 'AB', 'AB');
  expect(write.result).toBeUndefined();
  expect(write.exchange('AB').result).toBe('v');
  expect(reader().exchange('AB').result).toBe('v');
});
