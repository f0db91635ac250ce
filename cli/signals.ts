import { isatty } from 'node:tty';

/** npm passes a terminal's Ctrl-C on to a process that has had it already. */
const ECHO_MS = 1000;
const TERMINAL_LOOK_MS = 250;

/** Aborts at SIGINT or SIGTERM, or when its terminal hangs up. A later one ends the process without waiting for the flush. */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  let firstAt = Infinity;
  const stop = () => {
    if (performance.now() - firstAt > ECHO_MS) process.exit(1);
    firstAt = Math.min(firstAt, performance.now());
    controller.abort();
  };
  process.on('SIGINT', stop).on('SIGTERM', stop);
  const hadTerminal = process.stderr.isTTY;
  let looking: NodeJS.Timeout | undefined;
  // Also with no terminal, since Node undoes what nohup did.
  process.on('SIGHUP', () => {
    if (!hadTerminal) return;
    if (process.listenerCount('SIGHUP') === 1) {
      stop();
      return;
    }
    // It asks for a reload, unless the terminal is gone. A shell or sudo may send it before that has happened.
    looking ??= setInterval(() => isatty(process.stderr.fd) || controller.abort(), TERMINAL_LOOK_MS).unref();
  });
  return controller.signal;
}

/** Makes SIGHUP ask for a reload. */
export function onReloadSignal(reload: () => void): void {
  process.on('SIGHUP', reload);
}

export function aborted(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => signal.addEventListener('abort', () => resolve(), { once: true }));
}
