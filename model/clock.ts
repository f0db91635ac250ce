/** The second that is running, in Unix seconds. */
export function currentSecond(): number {
  return Math.floor(Date.now() / 1000);
}
