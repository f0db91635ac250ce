/** npm passes a terminal's Ctrl-C on to a process that has had it already. */
const ECHO_MS = 1000;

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
  // Node undoes what nohup did.
  process.on('SIGHUP', process.stderr.isTTY ? stop : () => undefined);
  return controller.signal;
}

export function aborted(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => signal.addEventListener('abort', () => resolve(), { once: true }));
}
