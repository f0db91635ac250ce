import { join } from 'node:path';
import { run, scratchFolder, start } from './process.js';
import { eventually } from './wait.js';

export const quoted = (words) => words.map((word) => `'${String(word).replaceAll("'", "'\\''")}'`).join(' ');

/** A shell in a real terminal, that of a tmux of its own. It ends with the test `t`. */
export async function openTerminal(t, { width = 120, height = 24, env, namespace } = {}) {
  const command = ['tmux', '-u', '-f', '/dev/null', '-S', join(scratchFolder(), 'tmux')];
  const options = { namespace, env: { ...env, LANG: 'C.UTF-8', TMUX: '', PS1: '$ ', HISTFILE: '' } };
  const server = start([...command, '-D'], options);
  t.after(() => server.stop());
  const tmux = (...args) => run([...command, '-N', ...args], options);
  await eventually(() => tmux('new-session', '-d', '-x', width, '-y', height, 'bash', '--norc'));

  const terminal = {
    tmux,
    /** Keys by tmux's names for them. */
    press: (...keys) => tmux('send-keys', ...keys),
    type: (text) => tmux('send-keys', '-l', '--', text),
    enter: (line) => terminal.type(`${line}\r`),
    screen: () => tmux('capture-pane', '-p'),
    /** One of tmux's formats, such as `#{cursor_flag}`. */
    state: async (format) => (await tmux('display-message', '-p', format)).trim(),
    /** Waits until the screen matches, and gives it. */
    shows: (pattern) =>
      eventually(async () => {
        const screen = await terminal.screen();
        if (pattern.test(screen)) return screen;
        throw new Error(`the screen never showed ${pattern}:\n${screen}`);
      }),
  };
  await terminal.shows(/^\$/);
  return terminal;
}
