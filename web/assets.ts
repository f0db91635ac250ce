import { readFile } from 'node:fs/promises';

const FILES = new Map([
  ['/', ['index.html', 'text/html; charset=utf-8']],
  ['/main.js', ['main.js', 'text/javascript; charset=utf-8']],
  ['/main.css', ['main.css', 'text/css; charset=utf-8']],
  ['/icon.svg', ['icon.svg', 'image/svg+xml']],
]);

/** One of the page's own files, which scripts/bundle-page.js makes. */
export async function assetAt(path: string): Promise<{ type: string; body: Buffer } | undefined> {
  const found = FILES.get(path);
  if (!found) return undefined;
  const [name, type] = found;
  return { type, body: await readFile(new URL(name, import.meta.resolve('#page'))) };
}
