/** Milliseconds to wait after so many failures in a row. The jitter keeps callers from returning together. */
export function retryDelay(failures: number, longest: number): number {
  return Math.min(longest, 125 * 2 ** failures) * (0.5 + Math.random() / 2);
}
