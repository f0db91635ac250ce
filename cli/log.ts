import { createRequire } from 'node:module';
import type { Logger } from 'pino';
import { UsageError } from '../model/errors.js';
import type { Log } from '../model/log.js';
import { printable } from '../model/text.js';

const LEVELS = ['debug', 'info', 'warn', 'error'] as const;

/** Logs to stderr: JSON in a pod or a pipe, readable on a terminal. */
export class Logging {
  /** Wraps each write, for whatever else is drawing on the terminal. */
  around: (write: () => void) => void = (write) => write();
  readonly log: Log;
  private logger: Logger | undefined;
  private readonly level: string;

  constructor(env: NodeJS.ProcessEnv) {
    this.level = env.WEIR_LOG_LEVEL?.toLowerCase() || 'info';
    const threshold = LEVELS.findIndex((level) => level === this.level);
    if (threshold < 0) throw new UsageError(`WEIR_LOG_LEVEL must be one of ${LEVELS.join(', ')}.`);
    const method =
      (level: (typeof LEVELS)[number]) =>
      (...args: unknown[]) => {
        if (LEVELS.indexOf(level) < threshold) return;
        this.logger ??= this.open();
        Reflect.apply(this.logger[level], this.logger, args);
      };
    this.log = { debug: method('debug'), info: method('info'), warn: method('warn'), error: method('error') };
    // A reader that has gone is no reason to stop metering.
    process.stderr.on('error', () => undefined);
  }

  /** At the first line: loading pino takes longer than a small replay does. */
  private open(): Logger {
    const require = createRequire(import.meta.url);
    const { pino } = require('pino') as typeof import('pino');
    let format = (line: string) => line;
    if (process.stderr.isTTY) {
      const { prettyFactory } = require('pino-pretty') as typeof import('pino-pretty');
      const pretty = prettyFactory({
        colorize: process.stderr.hasColors(),
        singleLine: true,
        translateTime: 'SYS:HH:MM:ss',
      });
      format = (line) =>
        pretty(
          JSON.parse(line, (_, value: unknown) => (typeof value === 'string' ? printable(value) : value)),
        );
    }
    return pino(
      {
        level: this.level,
        base: undefined,
        timestamp: pino.stdTimeFunctions.isoTime,
        formatters: { level: (level) => ({ level }) },
      },
      { write: (line) => this.around(() => process.stderr.write(format(line))) },
    );
  }
}
