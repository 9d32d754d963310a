import { expect, test } from 'vitest';
import { StoreEffects } from '../../../src/chunk-server/store-effects.js';
import { BLOCK, pattern, Rig } from '../store/rig.js';

/** A replica's effects on a real store. `heard` has each link's acknowledgements, with the backlog as they left. */
async function acknowledging() {
  const rig = await Rig.open();
  const effects = new StoreEffects(rig.store, 1, { marked: (ack) => ack });
  const heard = [[], []];
  const links = heard.map((acks) => ({ send: ({ held }) => acks.push([held, rig.store.backlogBytes]) }));
  const write = (link, held, epoch = 1) => {
    rig.stage(1, held * BLOCK, pattern(held, BLOCK));
    effects.replyWhenDurable(links[link], { type: 'ack', chunk: 1, epoch, held, voids: [] });
  };
  return { rig, write, heard, helds: () => heard.map((acks) => acks.map(([held]) => held)) };
}

test('writes that arrive together get one acknowledgement, once the last of them is durable', async () => {
  const { rig, write, heard } = await acknowledging();
  for (const held of [1, 2, 3]) write(0, held);
  await rig.idle();
  expect(heard[0]).toEqual([[3, 0]]);
});

test('an acknowledgement that waits for the disk does not grow to cover a later write', async () => {
  const { rig, write, heard, helds } = await acknowledging();
  write(0, 1);
  for (let turn = 0; turn < 10; turn++) await Promise.resolve();
  write(0, 2);
  await rig.idle();
  expect(helds()[0]).toEqual([1, 2]);
  expect(heard[0].map(([, backlog]) => backlog > 0)).toEqual([true, false]);
});

test("an acknowledgement replaces no other host's, and none of another epoch", async () => {
  const { rig, write, helds } = await acknowledging();
  write(0, 1);
  write(1, 2);
  write(1, 3, 2);
  await rig.idle();
  expect(helds()).toEqual([[1], [2, 3]]);
});
