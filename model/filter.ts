// The filter language of the web page and the commands: `namespace=shop port=5432`. See docs/filters.md.
import { UsageError } from './errors.js';
import { CHOICES, END_KEYS, type FilterKey, FLOW_KEYS, readKey, type Side } from './filter-keys.js';

export interface Value {
  readonly text: string;
  /** Its `*` stands for any text. In quotes it is itself. */
  readonly isPattern: boolean;
}

export interface Term {
  /** Absent for a bare word, which is looked for in names. */
  readonly key?: FilterKey;
  readonly side?: Side;
  readonly isNegated: boolean;
  /** Any one of them will do. */
  readonly values: readonly Value[];
}

/** All of its terms must hold. */
export type Filter = readonly Term[];

export const MAX_FILTER_LENGTH = 2000;
const MAX_VALUES = 64;

const KEY = /([\w.]+)\s*(!=|=)[=]?/y;
const VALUE = /"((?:[^"\\]|\\.)*)"|'([^']*)'|([^\s,"'][^\s,]*)/sy;
const SPACE = /\s*/y;
const COMMA = /,\s*/y;

export function parseFilter(text: string): Filter {
  if (text.length > MAX_FILTER_LENGTH)
    throw new UsageError(`the filter is longer than ${MAX_FILTER_LENGTH} characters. Use * or a prefix.`);
  let at = 0;
  const take = (pattern: RegExp): (string | undefined)[] | null => {
    pattern.lastIndex = at;
    const match = pattern.exec(text);
    if (match) at = pattern.lastIndex;
    return match;
  };
  const value = (after: string): Value => {
    const match = take(VALUE);
    if (!match) {
      throw new UsageError(
        /["']/.test(text.charAt(at))
          ? 'a quote in the filter is not closed.'
          : `the filter lacks a value after "${after}". For an empty one, write "".`,
      );
    }
    const [, double, single, bare] = match;
    if (bare !== undefined) return { text: bare, isPattern: bare.includes('*') };
    return { text: single ?? (double ?? '').replace(/\\(.)/gs, '$1'), isPattern: false };
  };

  const terms: Term[] = [];
  for (take(SPACE); at < text.length; take(SPACE)) {
    const start = at;
    const [head = '', word, operator] = take(KEY) ?? [];
    // `port = 80` is meant as `port=80`, but in `pod= port=80` a value is missing.
    if (/\s/.test(head) || !/^\s+[\w.]+\s*!?=/.test(text.slice(at))) take(SPACE);
    const values = [value(head)];
    while (take(COMMA)) values.push(value(text.slice(start, at)));
    const term = { ...(word !== undefined && keyOf(word)), isNegated: operator === '!=', values };
    if (word === undefined && isJoiner(text.slice(start, at))) continue;
    terms.push(checked(term));
  }
  if (terms.flatMap(({ values }) => values).length > MAX_VALUES)
    throw new UsageError(`the filter has more than ${MAX_VALUES} values. Use * or a prefix.`);
  return terms;
}

/** Taken for bare words, these would silently match nothing. */
function isJoiner(written: string): boolean {
  if (/^(and|&&)$/i.test(written)) return true;
  if (/^(or|not|\|\|)$/i.test(written) || /^[^"']*[=<>()~]/.test(written)) {
    throw new UsageError(
      `the filter cannot take "${written}". Write KEY=VALUE or KEY!=VALUE, with commas for "or", as in port=80,443.`,
    );
  }
  return false;
}

function keyOf(word: string): Pick<Term, 'key' | 'side'> {
  const found = readKey(word);
  if (found) return found;
  const keys = [...Object.keys(END_KEYS), ...Object.keys(FLOW_KEYS)];
  throw new UsageError(`the filter has no key "${word}". The keys are ${keys.join(', ')}.`);
}

function checked(term: Term): Term {
  const { key, values } = term;
  const choices = key && CHOICES[key];
  for (const { text } of values) {
    if (choices && !choices.includes(text))
      throw new UsageError(`${key} must be one of ${choices.join(', ')}, and not "${text}".`);
    if (key === 'port') portRange(text);
    if (key === 'label' && !text.includes('='))
      throw new UsageError(`label must be KEY=VALUE, as in label=team=payments, and not "${text}".`);
  }
  return term;
}

export function portRange(text: string): [first: number, last: number] {
  const match = /^(\d{1,5})(?:-(\d{1,5}))?$/.exec(text);
  const [first, last] = [Number(match?.[1]), Number(match?.[2] ?? match?.[1])];
  if (first <= last && last <= 65_535) return [first, last];
  throw new UsageError(`port must be a number up to 65535, or a range such as 8000-8099, and not "${text}".`);
}

/** A term that matches just this text. */
export function exactly(key: FilterKey, text: string, side?: Side): Term {
  return { key, ...(side && { side }), isNegated: false, values: [{ text, isPattern: false }] };
}

export function formatValue({ text, isPattern }: Value): string {
  return isPattern || /^[\w.:/@][\w.:/@=-]*$/.test(text) ? text : quoted(text);
}

const quoted = (text: string) => `"${text.replace(/["\\]/g, '\\$&')}"`;

/** What `parseFilter` reads back as the same. */
export function formatFilter(filter: Filter): string {
  const word = (value: Value) =>
    !value.isPattern && /=|^(and|or|not)$/i.test(value.text) ? quoted(value.text) : formatValue(value);
  return filter
    .map(({ key, side, isNegated, values }) =>
      key === undefined
        ? values.map(word).join()
        : `${side ? `${side}.` : ''}${key}${isNegated ? '!=' : '='}${values.map(formatValue).join()}`,
    )
    .join(' ');
}
