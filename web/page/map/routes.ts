// The way of a line. It passes between workloads and round other boxes, and so never seems to touch what it does not.
import type { Rectangle } from './layout.js';
import { TITLE } from './plan.js';

export interface Cell extends Rectangle {
  /** The index of its box; -1 for a box's title, when the line is the whole box's. */
  readonly frame: number;
}

export interface Route {
  readonly line: string;
  readonly arrow: string;
}

const ARROW = 6;
const CLEARANCE = 3;
const LANE = 3;

type Span = readonly [top: number, bottom: number];

export class Router {
  /** The cells stand in columns of one width. */
  readonly #columns = new Map<number, Cell[]>();
  readonly #passes = new Map<string, number>();

  constructor(
    cells: readonly Cell[],
    private readonly frames: readonly Rectangle[],
  ) {
    for (const cell of cells.toSorted((a, b) => a.x - b.x))
      this.#columns.set(cell.x, [...(this.#columns.get(cell.x) ?? []), cell]);
  }

  /** From side to side, or round the right of two that stand in one column. */
  route(from: Cell, to: Cell): Route {
    const way = to.x >= from.x + from.width ? 1 : to.x + to.width <= from.x ? -1 : 0;
    const apart = from === to ? from.height / 4 : 0;
    let [x, y] = [from.x + (way < 0 ? 0 : from.width), from.y + from.height / 2 - apart];
    const [tip, endY] = [to.x + (way > 0 ? 0 : to.width), to.y + to.height / 2 + apart];
    const endX = tip + (way > 0 ? -ARROW : ARROW);
    const arrow = `M${tip} ${endY}L${endX} ${endY - 4.5}v9z`;
    let line = `M${x} ${y}`;
    if (way === 0) {
      const bow = Math.max(x, endX) + Math.min(30, 12 + Math.abs(endY - y) / 8);
      return { line: `${line}C${bow} ${y} ${bow} ${endY} ${endX} ${endY}`, arrow };
    }
    const curveTo = (nextX: number, nextY: number) => {
      line += `C${(x + nextX) / 2} ${y} ${(x + nextX) / 2} ${nextY} ${nextX} ${nextY}`;
      [x, y] = [nextX, nextY];
    };
    const [first, last] = way > 0 ? [x, tip] : [tip, x];
    const crossed = [...this.#columns].filter(([left]) => left > first && left < last);
    (way > 0 ? crossed : crossed.toReversed()).forEach(([left, [{ width }]], at) => {
      const wish = y + (endY - y) / (crossed.length - at + 1);
      const [near, far] = way > 0 ? [left, left + width] : [left + width, left];
      curveTo(near - way * CLEARANCE, this.#gap(left, wish, [from.frame, to.frame]));
      x = far + way * CLEARANCE;
      line += `H${x}`;
    });
    curveTo(endX, endY);
    return { line, arrow };
  }

  /** The free height nearest to `wish`. Lines that share a gap get lanes of their own, as far as it has room. */
  #gap(left: number, wish: number, own: number[]): number {
    const cells = (this.#columns.get(left) ?? []).filter(({ frame }) => own.includes(frame));
    const boxes = this.frames
      .map((frame, at) => (own.includes(at) ? { ...frame, height: TITLE } : frame))
      .filter(({ x, width }) => x < left && left < x + width);
    const taken = [...cells, ...boxes]
      .map(({ y, height }): Span => [y, y + height])
      .sort(([a], [b]) => a - b);
    const gaps = [...taken, [Infinity]].map(([bottom], at): Span => [
      (at === 0 ? 0 : taken[at - 1][1]) + CLEARANCE,
      bottom - CLEARANCE,
    ]);
    const distance = ([top, bottom]: Span) => Math.max(0, top - wish, wish - bottom);
    const [top, bottom] = gaps
      .filter(([top, bottom]) => top <= bottom)
      .reduce((best, gap) => (distance(gap) < distance(best) ? gap : best));
    const inset = Math.min(6, (bottom - top) / 2);
    const y = Math.max(top + inset, Math.min(bottom - inset, wish));
    const earlier = this.#passes.get(`${left} ${y}`) ?? 0;
    this.#passes.set(`${left} ${y}`, earlier + 1);
    return Math.max(top, Math.min(bottom, y + (earlier % 2 === 0 ? 1 : -1) * LANE * Math.ceil(earlier / 2)));
  }
}
