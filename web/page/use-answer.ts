import { useEffect, useRef, useState } from 'preact/hooks';
import type { Status } from '../answers.js';
import { type ApiError, asApiError, ask, pathOf, type Query } from './api.js';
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
): Asked<Answer> {
  const [result, setResult] = useState<Omit<Asked<Answer>, 'isStale'>>({ subject: '', route, query });
  const latest = useRef({ query, pause });
  latest.current = { query, pause };
  useEffect(() => {
    const over = new AbortController();
    let timer: number | undefined;
    let answered: string | undefined;
    async function turn(isFirst = false) {
      const { query } = latest.current;
      const path = pathOf(route, query);
      let wait = 200;
      if (isFirst || (!document.hidden && (isAlways || path !== answered))) {
        const began = performance.now();
        let found: { answer: Answer } | { error: ApiError };
        try {
          found = { answer: await ask<Answer>(path, over.signal) };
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

export function useStatus(attempt: number): Asked<Status> {
  return usePolled<Status>(`status ${attempt}`, 'status', {}, STATUS_MS, true);
}

/** Of the page's period. Rows that move each second are hard to click, so a table is given a longer `pause`. */
export function useAnswer<Answer>(route: string, query: Query, pause = 3000): Asked<Answer> {
  const { from, to, last, isFollowing } = useScene().period;
  const subject = pathOf(route, { ...query, ...(isFollowing ? { last } : { from, to }) });
  // A long range looks the same a second later.
  return usePolled(subject, route, { ...query, from, to }, Math.max(pause, Math.min(60_000, to - from)));
}

/** Of what has no period, and changes. */
export function useCurrent<Answer>(route: string): Asked<Answer> {
  return usePolled(route, route, {}, RETRY_MS, true);
}

/** Of what has no period, and is dear to work out. */
export function useOnce<Answer>(route: string, query: Query): Asked<Answer> {
  return usePolled(pathOf(route, query), route, query, RETRY_MS);
}
