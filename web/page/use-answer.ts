import { useEffect, useRef, useState } from 'preact/hooks';
import type { Status } from '../answers.js';
import { type ApiError, asApiError, ask, pathOf, type Query } from './api.js';
import { type Dated, lived } from './period.js';
import { useScene } from './scene.js';

export interface Asked<Answer> {
  /** While another question is under way, that of the last one. */
  readonly answer?: Answer;
  readonly error?: ApiError;
  /** The answer is to another question. */
  readonly isStale: boolean;
  /** Changes with the question, and not as a live range moves on. */
  readonly subject: string;
  readonly route: string;
  /** What the answer is to. */
  readonly query: Query;
}

const STATUS_MS = 1000;
const RETRY_MS = 3000;
/** An open page keeps the store busy for at most one part in this many, for each panel. */
const REST = 10;

/** Asks at once when `subject` changes, and again after each `pause`, if the path has changed. Hidden tabs rest. */
function usePolled<Answer>(
  subject: string,
  route: string,
  query: Query,
  pause: number,
  isAlways = false,
  finish = (answer: Answer) => answer,
): Asked<Answer> {
  const [result, setResult] = useState<Omit<Asked<Answer>, 'isStale'>>({ subject: '', route, query });
  const latest = useRef({ query, pause, finish });
  latest.current = { query, pause, finish };
  useEffect(() => {
    const over = new AbortController();
    let timer: number | undefined;
    let answered: string | undefined;
    async function turn(isFirst = false) {
      const { query, finish } = latest.current;
      const path = pathOf(route, query);
      let wait = 200;
      if (isFirst || (!document.hidden && (isAlways || path !== answered))) {
        const began = performance.now();
        let found: { answer: Answer } | { error: ApiError };
        try {
          found = { answer: finish(await ask<Answer>(path, over.signal)) };
        } catch (error) {
          found = { error: asApiError(error) };
        }
        if (over.signal.aborted) return;
        const took = performance.now() - began;
        answered = 'error' in found && found.error.status !== 400 ? undefined : path;
        wait = Math.max(
          'error' in found ? RETRY_MS : latest.current.pause - took,
          took * (isAlways ? 2 : REST - 1),
        );
        // The last answer to the same question is still true of its own time.
        setResult((last) =>
          'error' in found && last.subject === subject
            ? { ...last, ...found }
            : { subject, route, query, ...found },
        );
      }
      timer = setTimeout(() => void turn(), wait);
    }
    void turn(true);
    return () => {
      over.abort();
      clearTimeout(timer);
    };
  }, [subject]);
  return { ...result, isStale: result.subject !== subject };
}

/** `filter` chooses the cluster. */
export function useStatus(attempt: number, filter: string): Asked<Status> {
  return usePolled<Status>(`${attempt} ${filter}`, 'status', { filter }, STATUS_MS, true);
}

/** Of the page's period. Rows that move each second are hard to click, so a table is given a longer `pause`. */
export function useAnswer<Answer extends object>(
  route: string,
  query: Query,
  pause = 3000,
): Asked<Dated<Answer>> {
  const { period, status } = useScene();
  const { from, last, isFollowing } = period;
  const subject = pathOf(route, { ...query, ...(isFollowing ? { last } : { from, to: period.to }) });
  // A range that is not over yet grows until it is.
  const to = status.isLive ? Math.max(from + 1, Math.min(period.to, status.settled)) : period.to;
  // A long range looks the same a second later.
  const rest = Math.max(pause, Math.min(60_000, to - from));
  return usePolled<Dated<Answer>>(subject, route, { ...query, from, to }, rest, false, (answer) => ({
    ...answer,
    lived: lived({ from, to, ...answer }, status),
  }));
}

/** Of what has no period, and changes. */
export function useCurrent<Answer>(route: string): Asked<Answer> {
  return usePolled(route, route, {}, RETRY_MS, true);
}

/** Of what has no period, and is dear to work out. */
export function useOnce<Answer>(route: string, query: Query): Asked<Answer> {
  return usePolled(pathOf(route, query), route, query, RETRY_MS);
}
