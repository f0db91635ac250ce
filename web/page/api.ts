export type Query = Readonly<Record<string, string | number | undefined>>;

export class ApiError extends Error {
  constructor(
    /** 0 if there was no answer. */
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

const TOKEN = 'weir-token';

/** For this tab alone, and never in a URL. */
export const keepToken = (token: string) => sessionStorage.setItem(TOKEN, token);
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

export function pathOf(route: string, query: Query): string {
  const pairs = Object.entries(query).flatMap(([name, value]) =>
    value === undefined || value === '' ? [] : [[name, String(value)]],
  );
  return `api/v1/${route}?${new URLSearchParams(pairs).toString()}`;
}

/** Longer than the server lets any query take. */
const TIMEOUT_MS = 90_000;

async function get(path: string, signal?: AbortSignal): Promise<Response> {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(path, {
    headers: token === null ? {} : { authorization: `Bearer ${token}` },
    signal: AbortSignal.any([AbortSignal.timeout(TIMEOUT_MS), ...(signal ? [signal] : [])]),
  }).catch(() => {
    throw new ApiError(0, 'Weir does not answer. Check that it, and any port-forward, is still running.');
  });
  if (response.ok) return response;
  const { error } = (await response.json().catch(() => ({}))) as { error?: string };
  throw new ApiError(response.status, error ?? `the server answered with status ${response.status}.`);
}

export async function ask<Answer>(path: string, signal?: AbortSignal): Promise<Answer> {
  return (await (await get(path, signal)).json()) as Answer;
}

export function save(content: Blob, name: string): void {
  const href = URL.createObjectURL(content);
  Object.assign(document.createElement('a'), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** A plain link could not carry the token. */
export async function download(path: string, name: string): Promise<void> {
  save(await (await get(path)).blob(), name);
}

export const asApiError = (error: unknown) =>
  error instanceof ApiError ? error : new ApiError(0, 'the answer was cut off. Weir will be asked again.');
