import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate as turn } from 'node:timers/promises';
import { readAhead } from '../../cli/read-ahead.js';

/** Reads 1 to `count`, then runs `last`. `open` and `refuse` settle what it waits for. */
function reading(count, last = async () => undefined, stop = () => undefined) {
  const state = { made: 0, given: [], closed: false };
  async function* source() {
    try {
      while (state.made < count) yield ++state.made;
      await last();
    } finally {
      state.closed = true;
    }
  }
  const ready = new Promise((open, refuse) => Object.assign(state, { open, refuse }));
  state.done = (async () => {
    for await (const item of readAhead(source(), ready, { limit: 6, weigh: () => 2, stop }))
      state.given.push(item);
  })();
  return state;
}

test('it reads up to its limit, and gives nothing until all is ready', async () => {
  const state = reading(7);
  await turn();
  assert.deepEqual([state.made, state.given], [4, []]);
  state.open();
  await state.done;
  assert.deepEqual(state.given, [1, 2, 3, 4, 5, 6, 7]);
});

test("the source's failure comes after its items", async () => {
  const state = reading(2, () => Promise.reject(new Error('damaged')));
  await turn();
  state.open();
  await assert.rejects(state.done, /damaged/);
  assert.deepEqual(state.given, [1, 2]);
});

test('a silent source holds back no item, and is stopped by a failure to get ready', async () => {
  for (const fails of [false, true]) {
    let stop;
    const silence = new Promise((resolve) => (stop = resolve));
    const state = reading(1, () => silence, stop);
    await turn();
    if (fails) {
      state.refuse(new Error('no store'));
      await assert.rejects(state.done, /no store/);
      assert.deepEqual([state.given, state.closed], [[], true]);
    } else {
      state.open();
      await turn();
      assert.deepEqual(state.given, [1]);
    }
  }
});
