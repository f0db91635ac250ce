import { Refusal } from './access.js';

const AT_ONCE = 3;
const WAITING = 32;

/** Keeps the page's queries from crowding out the inserts. */
export class Queue {
  #running = 0;
  readonly #waiting: (() => void)[] = [];

  async run<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.#running < AT_ONCE) this.#running++;
    else if (this.#waiting.length < WAITING) await new Promise<void>((start) => this.#waiting.push(start));
    else throw new Refusal(429, 'too many queries are waiting. Close some tabs, or try again in a moment.');
    try {
      return await work();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running--;
    }
  }
}
