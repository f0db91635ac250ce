// The routes under /api/v1/. docs/web.md describes them.
import { currentSecond } from '../model/clock.js';
import { UsageError } from '../model/errors.js';
import { readKey } from '../model/filter-keys.js';
import { GROUPINGS, MEASURES } from '../model/views.js';
import { completionsOf } from '../store/explore/completions.js';
import { extentOf } from '../store/explore/extent.js';
import { groupsOf, MAX_GROUPS } from '../store/explore/groups.js';
import { marksOf } from '../store/explore/marks.js';
import { seriesOf } from '../store/explore/series.js';
import type { Status } from './answers.js';
import type { PageContext } from './context.js';
import { groupsCsv, seriesCsv } from './csv.js';
import type { Parameters } from './parameters.js';

export interface Reply {
  readonly status?: number;
  readonly type: string;
  readonly body: string | Buffer;
}

interface Route {
  readonly takes: readonly string[];
  answer(parameters: Parameters, context: PageContext): Promise<Reply>;
}

export const json = (value: unknown): Reply => ({ type: 'application/json', body: JSON.stringify(value) });
const csv = (body: string): Reply => ({ type: 'text/csv; charset=utf-8', body });
const wantsCsv = (parameters: Parameters) => parameters.choice('format', ['json', 'csv'], 'json') === 'csv';

const extent = async (context: PageContext) => extentOf(await context.store(), currentSecond());
const settled = (context: PageContext) => async () => (await extent(context)).settled;

const RANGE = ['last', 'from', 'to'];
const QUESTION = [...RANGE, 'filter'];

const status: Route = {
  takes: [],
  async answer(_, context) {
    const { isDemo = false } = context;
    const about = { title: context.title(), isDemo, problem: context.problem?.() };
    return json({ ...about, ...(await extent(context)) } satisfies Status);
  },
};

const series: Route = {
  takes: [...QUESTION, 'format'],
  async answer(parameters, context) {
    const asCsv = wantsCsv(parameters);
    const question = await parameters.question(settled(context));
    const found = await seriesOf(await context.store(), question);
    return asCsv ? csv(await seriesCsv(found)) : json(found);
  },
};

const groups: Route = {
  takes: [...QUESTION, 'by', 'sort', 'order', 'limit', 'format'],
  async answer(parameters, context) {
    const asCsv = wantsCsv(parameters);
    const question = {
      by: parameters.choice('by', GROUPINGS, 'workload'),
      sort: parameters.choice('sort', MEASURES, 'bytes'),
      isAscending: parameters.choice('order', ['asc', 'desc'], 'desc') === 'asc',
      limit: parameters.whole('limit', 1, MAX_GROUPS, 100),
      ...(await parameters.question(settled(context))),
    };
    const found = await groupsOf(await context.store(), question);
    return asCsv ? csv(await groupsCsv(found)) : json(found);
  },
};

const marks: Route = {
  takes: RANGE,
  async answer(parameters, context) {
    const range = await parameters.range(settled(context));
    return json(await marksOf(await context.store(), range, await settled(context)()));
  },
};

const completions: Route = {
  takes: [...QUESTION, 'key', 'text'],
  async answer(parameters, context) {
    const key = readKey(parameters.text('key'));
    if (!key) throw new UsageError('key must be a key of the filter, such as namespace.');
    const started = {
      ...key,
      text: parameters.text('text'),
      ...(await parameters.question(settled(context))),
    };
    return json({ values: await completionsOf(await context.store(), started) });
  },
};

export const ROUTES = new Map(Object.entries({ status, series, groups, marks, completions }));
