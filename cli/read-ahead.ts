/**
 * Gives the items of `source` once `ready` has resolved. Until then it reads ahead, up to a weight of `limit`.
 * A failure of the source comes after the items before it; one of `ready` comes instead of them all.
 * `stop` is called in that case, and must end a read that is under way.
 */
export async function* readAhead<Item>(
  source: AsyncIterable<Item>,
  ready: Promise<void>,
  { limit, weigh, stop }: { limit: number; weigh: (item: Item) => number; stop: () => void },
): AsyncIterable<Item> {
  const iterator = source[Symbol.asyncIterator]();
  const held: Item[] = [];
  let next = iterator.next();
  try {
    const settled = ready.catch(() => undefined);
    for (let weight = 0; weight < limit;) {
      const result = await Promise.race([settled, next.catch(() => undefined)]);
      if (!result || result.done) break;
      held.push(result.value);
      weight += weigh(result.value);
      next = iterator.next();
    }
    next.catch(() => undefined); // it may fail before it is awaited
    await ready;
    yield* held.splice(0);
    for (let result = await next; !result.done; result = await iterator.next()) yield result.value;
  } finally {
    stop();
    await iterator.return?.();
  }
}
