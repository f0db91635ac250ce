import { useMemo } from 'preact/hooks';
import { printable } from '../../../model/text.js';
import { formatRate } from '../format.js';
import type { Graph } from './graph.js';
import type { Layout, Rectangle } from './layout.js';
import { TITLE } from './plan.js';
import { type Cell, type Route, Router } from './routes.js';

/** With more, those between two boxes are drawn as one until a workload is pointed at. */
export const MAX_SINGLE_EDGES = 90;
const MAX_BUNDLES = 24;

type Places = ReturnType<Layout['places']>;

interface Stroke {
  readonly from: Cell;
  readonly to: Cell;
  readonly title: string;
  bytes: number;
  isTroubled: boolean;
}

const titleOf = ({ x, y, width }: Rectangle): Cell => ({ x, y, width, height: TITLE, frame: -1 });

/** In an order that the traffic does not change, since each line's lane depends on those before it. */
function strokesOf(graph: Graph, { cells, frames }: Places) {
  const labels = new Map(graph.nodes.map(({ id, label }) => [id, label]));
  const router = new Router([...cells.values()], frames);
  const keyed = graph.edges.map((edge) => ({ ...edge, key: JSON.stringify([edge.client, edge.server]) }));
  const sums = new Map<string, Stroke>();
  const singles = keyed
    .sort((a, b) => (a.key < b.key ? -1 : 1))
    .flatMap((edge) => {
      const { client, server, bytes, isTroubled } = edge;
      const [from, to] = [cells.get(client), cells.get(server)];
      if (!from || !to) return [];
      const isBundled = keyed.length > MAX_SINGLE_EDGES && from.frame !== to.frame;
      if (isBundled) {
        const [out, into, key] = [frames[from.frame], frames[to.frame], `${from.frame} ${to.frame}`];
        const sum = sums.get(key) ?? {
          from: titleOf(out),
          to: titleOf(into),
          bytes: 0,
          isTroubled,
          title: `${out.box.title} → ${into.box.title}`,
        };
        sums.set(key, { ...sum, bytes: sum.bytes + bytes, isTroubled: sum.isTroubled || isTroubled });
      }
      return {
        ...edge,
        ...router.route(from, to),
        isBundled,
        title: `${labels.get(client) ?? ''} → ${labels.get(server) ?? ''}`,
      };
    });
  const bundles = [...sums]
    .sort(([, a], [, b]) => b.bytes - a.bytes)
    .slice(0, MAX_BUNDLES)
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([key, sum]) => ({ key, ...sum, ...router.route(sum.from, sum.to) }));
  return { singles, bundles };
}

export function Edges(props: { graph: Graph; places: Places; seconds: number; pointed: string | undefined }) {
  const { graph, places, seconds, pointed } = props;
  const { singles, bundles } = useMemo(() => strokesOf(graph, places), [graph, places]);
  const most = Math.max(1, ...[...singles, ...bundles].map(({ bytes }) => bytes));
  const drawn = (strokes: (Route & Omit<Stroke, 'from' | 'to'> & { key: string })[]) =>
    strokes.map(({ key, line, arrow, title, bytes, isTroubled }) => {
      const weight = Math.sqrt(bytes / most);
      return (
        <g key={key} class={isTroubled ? 'edge troubled' : 'edge'} style={{ '--weight': weight }}>
          <title>{`${printable(title)}: ${formatRate(bytes / seconds)}`}</title>
          <path class="line" d={line} stroke-width={1 + 5 * weight} />
          <path class="arrow" d={arrow} stroke-width={3 * weight} />
        </g>
      );
    });
  return (
    <svg class="edges" aria-hidden="true">
      <g class={pointed === undefined ? '' : 'dimmed'}>
        {drawn(singles.filter(({ isBundled }) => !isBundled))}
        <g class="bundles">{drawn(bundles)}</g>
      </g>
      <g class="lit">
        {drawn(singles.filter(({ client, server }) => client === pointed || server === pointed))}
      </g>
    </svg>
  );
}
