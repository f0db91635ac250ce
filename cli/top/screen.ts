// The terminal, while `weir top` has it.
import { writeSync } from 'node:fs';
import { emitKeypressEvents, type Key } from 'node:readline';
import { printable } from '../../model/text.js';
import { fit } from './cells.js';

/** The second screen, with no cursor and no wrapping. */
const ENTER = '\x1b[?1049h\x1b[?25l\x1b[?7l';
const LEAVE = '\x1b[0m\x1b[?7h\x1b[?25h\x1b[?1049l';
const ENDINGS = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'] as const;

const PLAIN = { bold: '1', faint: '2', chosen: '7', warning: '1', error: '1' };
const COLOURED = { ...PLAIN, warning: '30;43', error: '1;31' };

export interface Line {
  readonly text: string;
  readonly style?: keyof typeof PLAIN;
}

export interface Listeners {
  onKey(key: Key): void;
  /** What was drawn is gone. */
  onBlank(): void;
  /** Ctrl-C, a signal, or a terminal that has hung up. */
  onEnd(): void;
}

/** Gives the terminal back as it was, however the process ends or is suspended, short of SIGKILL. */
export class Screen {
  readonly #styles = process.stdout.hasColors() ? COLOURED : PLAIN;
  readonly #removers: (() => void)[] = [];
  #drawn: string[] = [];
  #isHeld = false;

  constructor(private readonly listeners: Listeners) {
    const { stdin, stdout } = process;
    const end = () => listeners.onEnd();
    for (const signal of ENDINGS) this.#on(process, signal, end);
    this.#on(process, 'exit', () => this.#release());
    this.#on(process, 'SIGTSTP', () => this.#suspend(process.pid));
    this.#on(process, 'SIGCONT', () => this.#resume());
    this.#on(stdout, 'resize', () => this.#blank());
    emitKeypressEvents(stdin);
    this.#on(stdin, 'keypress', (_: string | undefined, key: Key) => this.#press(key));
    stdin.on('end', end).on('error', end);
    this.#hold();
  }

  get size(): [width: number, height: number] {
    return [process.stdout.columns || 80, process.stdout.rows || 24];
  }

  /** Writes only the lines that changed. No text gets to the terminal but through here. */
  draw(lines: readonly Line[]): void {
    if (!this.#isHeld) return;
    const [width, height] = this.size;
    const before = this.#drawn;
    this.#drawn = lines.slice(0, height).map(({ text, style }, at) => {
      const look = style ? `\x1b[${this.#styles[style]}m` : '';
      return `\x1b[${at + 1};1H${look}${fit(printable(text), width)}\x1b[0m`;
    });
    process.stdout.write(this.#drawn.filter((line, at) => line !== before[at]).join(''));
  }

  close(): void {
    this.#release();
    for (const remove of this.#removers) remove();
    process.stdin.pause();
  }

  #on(emitter: NodeJS.EventEmitter, event: string, listener: Parameters<typeof emitter.on>[1]): void {
    emitter.on(event, listener);
    this.#removers.push(() => emitter.off(event, listener));
  }

  /** In raw mode the terminal sends no signals. */
  #press(key: Key): void {
    if (key.sequence === '\x03' || key.sequence === '\x1c') this.listeners.onEnd();
    else if (key.sequence === '\x1a') this.#suspend(0);
    else if (key.sequence === '\x0c') this.#blank();
    else this.listeners.onKey(key);
  }

  /** 0 is the whole job, as for the terminal's own Ctrl-Z: the shell may be waiting for npm or sudo. */
  #suspend(target: number): void {
    this.#release();
    const handlers = process.listeners('SIGTSTP');
    process.removeAllListeners('SIGTSTP').kill(target, 'SIGTSTP');
    for (const handler of handlers) process.on('SIGTSTP', handler);
    // It has been continued by now, or was never stopped, as where no shell could continue it.
    this.#resume();
  }

  #resume(): void {
    // After a SIGSTOP the shell has reset the terminal, and Node would not set a mode that it has set before.
    this.#release();
    this.#hold();
    this.#blank();
  }

  #blank(): void {
    this.#drawn = [];
    this.listeners.onBlank();
  }

  #hold(): void {
    this.#isHeld = true;
    process.stdin.setRawMode(true);
    process.stdout.write(ENTER);
  }

  #release(): void {
    if (!this.#isHeld) return;
    this.#isHeld = false;
    try {
      writeSync(process.stdout.fd, LEAVE);
      process.stdin.setRawMode(false);
    } catch {
      // The terminal has hung up.
    }
  }
}
