// `weir top` on a terminal: asks the store again and again, and draws.
import { setTimeout as sleep } from 'node:timers/promises';
import { UserError } from '../../model/errors.js';
import { Controls } from './controls.js';
import { frameOf } from './frame.js';
import { Screen } from './screen.js';
import type { Snapshot, View } from './snapshot.js';

const REFRESH_MS = 1000;
/** For a window that stands still, into which only late rows can come. */
const STILL_REFRESH_MS = 10_000;
/** The lines around the rows. */
const CHROME_LINES = 5;

export async function showLive(
  title: string,
  view: View,
  ask: (view: View) => Promise<Snapshot>,
): Promise<void> {
  const controls = new Controls(view);
  // Before the screen is taken, so that a store that cannot be read is an ordinary error.
  controls.snapshot = await ask(view);
  let failure: string | undefined;
  let wake = new AbortController();
  const over = new AbortController();
  let onEnd = () => {};
  const ended = new Promise<void>((resolve) => (onEnd = resolve));

  const draw = () => screen.draw(frameOf({ title, controls, failure }, ...screen.size));
  const screen: Screen = new Screen({
    onEnd,
    onBlank: draw,
    onKey(key) {
      const before = controls.view;
      if (controls.press(key, Math.max(1, screen.size[1] - CHROME_LINES)) === 'quit') onEnd();
      if (controls.view !== before) wake.abort();
      draw();
    },
  });

  async function refresh(): Promise<void> {
    for (let took = 0; ;) {
      draw();
      const isStill =
        failure === undefined && (controls.view.until !== undefined || controls.snapshot?.isPast);
      // A slow store gets as much rest as work.
      const rest = Math.max(took, (isStill ? STILL_REFRESH_MS : REFRESH_MS) - took);
      await sleep(rest, undefined, { signal: wake.signal }).catch(() => undefined);
      if (over.signal.aborted) return;
      wake = new AbortController();
      const start = performance.now();
      const slow = setTimeout(() => {
        failure ??= 'The store is slow to answer.';
        draw();
      }, STILL_REFRESH_MS).unref();
      try {
        controls.snapshot = await ask(controls.view);
        failure = undefined;
      } catch (error) {
        if (!(error instanceof UserError)) throw error;
        failure = error.message;
      } finally {
        clearTimeout(slow);
      }
      took = Math.min(performance.now() - start, STILL_REFRESH_MS);
    }
  }

  try {
    await Promise.race([refresh(), ended]);
  } finally {
    over.abort();
    wake.abort();
    screen.close();
  }
}
