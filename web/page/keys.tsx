import { useEffect, useRef } from 'preact/hooks';
import { Dialog } from './controls.js';
import { pan, togglePause, zoom } from './period.js';
import type { Scene } from './scene.js';
import { toggleTheme } from './theme.js';

const HELP = [
  ['/', 'Go to the filter. ↓ offers keys and values, Enter applies'],
  ['p', 'Pause, or go live'],
  ['+ −', 'Zoom in or out in time. Or drag across the chart'],
  ['[ ]', 'Go back or forward in time'],
  ['← ↑ → ↓', 'Move between the workloads on the map. Enter opens one'],
  ['t', 'Light or dark'],
  ['?', 'This list'],
];

export function useKeys(scene: Pick<Scene, 'period' | 'status'> | undefined, showHelp: () => void): void {
  const actions = useRef<Partial<Record<string, () => void>>>({});
  actions.current = {
    '/': () => document.getElementById('filter')?.focus(),
    '?': showHelp,
    t: toggleTheme,
    ...(scene && {
      p: () => togglePause(scene.period),
      '+': () => zoom(scene.period, 0.5, scene.status),
      '=': () => zoom(scene.period, 0.5, scene.status),
      '-': () => zoom(scene.period, 2, scene.status),
      '[': () => pan(scene.period, -0.5, scene.status),
      ']': () => pan(scene.period, 0.5, scene.status),
    }),
  };
  useEffect(() => {
    function onKey(event: KeyboardEvent) {
      const isTyping = event.target instanceof Element && event.target.closest('input, select, dialog');
      const action = actions.current[event.key];
      if (!action || isTyping || event.metaKey || event.ctrlKey !== event.altKey) return;
      event.preventDefault();
      action();
    }
    addEventListener('keydown', onKey);
    return () => removeEventListener('keydown', onKey);
  }, []);
}

export function KeysDialog({ onClose }: { onClose: () => void }) {
  return (
    <Dialog title="Keys" onClose={onClose}>
      <dl class="keys">
        {HELP.map(([keys, help]) => (
          <div key={keys}>
            <dt>
              {keys.split(' ').map((key) => (
                <kbd key={key}>{key}</kbd>
              ))}
            </dt>
            <dd>{help}</dd>
          </div>
        ))}
      </dl>
    </Dialog>
  );
}
