// Where everything stands. What has a place never moves: a newcomer takes a free cell of its box, a new row if
// nothing stands below the box, or else a second box at the foot of a column.
import type { Graph, Node } from './graph.js';
import {
  byBox,
  cellsAcross,
  DENSE,
  GAP,
  type Grid,
  gridWith,
  heightOf,
  MARGIN,
  MAX_SMALL_MAP,
  PADDING,
  planOf,
  ROOMY,
  type Sizes,
  stackOf,
  TITLE,
  wholeWidthOf,
  widthOf,
} from './plan.js';

export interface Rectangle {
  readonly x: number;
  readonly y: number;
  readonly width: number;
  readonly height: number;
}

interface Column {
  readonly x: number;
  readonly y: number;
  readonly across: number;
  readonly grids: Grid[];
}

const MAX_ROOMY_BOX = 12;
const MAX_CELL_WIDTH = 330;
const RATE_WIDTH = 90;
const LETTER_WIDTH = 7;
const MAX_EXTRA_GAP = 140;

export class Layout {
  readonly isDense: boolean;
  readonly width: number;
  readonly #sizes: Sizes;
  readonly #columns: Column[] = [];

  constructor(graph: Graph, room: number) {
    const tallest = Math.max(...[...byBox(graph.nodes).values()].map(({ length }) => length));
    this.isDense = graph.nodes.length > MAX_SMALL_MAP || tallest > MAX_ROOMY_BOX;
    const least = this.isDense ? DENSE : ROOMY;
    const plan = planOf(graph, room, least);
    // Room that is left goes to long names first.
    const longest =
      Math.max(...graph.nodes.map(({ name }) => name.length)) * LETTER_WIDTH +
      2 * PADDING +
      (this.isDense ? RATE_WIDTH : 0);
    const spare =
      (room - wholeWidthOf(plan, least)) / plan.reduce((sum, grids) => sum + cellsAcross(grids), 0);
    const width = Math.max(least.width, Math.floor(Math.min(longest, least.width + spare, MAX_CELL_WIDTH)));
    const sizes = (this.#sizes = { ...least, width });
    const widths = plan.map((grids) => widthOf(cellsAcross(grids), sizes) + sizes.between);
    const needed = wholeWidthOf(plan, sizes);
    const height = Math.max(240, ...plan.map((grids) => stackOf(grids, sizes)));
    this.width = Math.max(room, needed);
    const extra = Math.min(MAX_EXTRA_GAP, (this.width - needed) / plan.length);
    let x = MARGIN + (this.width - needed - extra * (plan.length - 1)) / 2;
    plan.forEach((grids, at) => {
      const y = GAP * 0.75 + (graph.nodes.length > MAX_SMALL_MAP ? 0 : (height - stackOf(grids, sizes)) / 2);
      this.#columns.push({ x, y, across: cellsAcross(grids), grids });
      x += widths[at] + extra;
    });
  }

  get height(): number {
    return Math.max(...this.#columns.map((column) => this.#footOf(column))) + GAP;
  }

  /** Those that have no place yet. */
  strangers(nodes: readonly Node[]): Node[] {
    const placed = new Set(this.#columns.flatMap(({ grids }) => grids.flatMap(({ cells }) => cells)));
    return nodes.filter(({ id }) => !placed.has(id));
  }

  /** Gives each newcomer a place. One that has gone keeps its own until its box has no other. */
  admit(nodes: readonly Node[]): void {
    const present = new Set(nodes.map(({ id }) => id));
    for (const newcomers of byBox(this.strangers(nodes)).values()) {
      const { box } = newcomers[0];
      const waiting = newcomers.map(({ id }) => id);
      const own = this.#columns.flatMap(({ grids }) => grids).filter((grid) => grid.box.id === box.id);
      for (const isFree of [(id?: string) => id === undefined, (id = '') => !present.has(id)]) {
        for (const { cells } of own) {
          cells.forEach((id, at) => {
            if (waiting.length > 0 && isFree(id)) cells[at] = waiting.shift();
          });
        }
      }
      if (waiting.length === 0) continue;
      const last = own.find((grid) => this.#columns.some(({ grids }) => grids.at(-1) === grid));
      const shortest = this.#columns.reduce((a, b) => (this.#footOf(b) < this.#footOf(a) ? b : a));
      if (last) last.cells.push(...gridWith(box, last.columns, waiting).cells);
      else shortest.grids.push(gridWith(box, Math.min(shortest.across, waiting.length), waiting));
    }
  }

  /** The boxes that hold any of these, and the place of each. */
  places(nodes: readonly Node[]) {
    const present = new Set(nodes.map(({ id }) => id));
    const sizes = this.#sizes;
    const { width, height, across, down } = sizes;
    const cells = new Map<string, Rectangle & { readonly frame: number }>();
    const frames = this.#columns
      .flatMap(({ x, y, grids }) =>
        grids.map((grid, at) => ({ grid, x, y: y + stackOf(grids.slice(0, at), sizes) + GAP })),
      )
      .filter(({ grid }) => grid.cells.some((id = '') => present.has(id)))
      .map(({ grid, ...corner }, frame) => {
        grid.cells.forEach((id = '', at) => {
          const x = corner.x + PADDING + (at % grid.columns) * (width + across);
          const y = corner.y + TITLE + Math.floor(at / grid.columns) * (height + down);
          if (present.has(id)) cells.set(id, { x, y, width, height, frame });
        });
        return {
          box: grid.box,
          ...corner,
          width: widthOf(grid.columns, sizes),
          height: heightOf(grid, sizes),
        };
      });
    return { frames, cells };
  }

  #footOf({ y, grids }: Column): number {
    return y + stackOf(grids, this.#sizes);
  }
}
