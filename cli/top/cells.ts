// Text by the cells that it takes on a terminal. It must be printable already.
const ASCII = /^[ -~]*$/;
const WIDE =
  /[\p{Emoji_Presentation}\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\uff01-\uff60\u{20000}-\u{3fffd}]/u;
const NO_WIDTH = /[\p{Mn}\p{Me}\p{Cf}]/u;

const cellsOf = (character: string): number => (NO_WIDTH.test(character) ? 0 : WIDE.test(character) ? 2 : 1);

export function widthOf(text: string): number {
  return ASCII.test(text) ? text.length : Array.from(text, cellsOf).reduce((sum, cells) => sum + cells, 0);
}

function leading(characters: string[], width: number): string[] {
  let used = 0;
  return characters.filter((character) => (used += cellsOf(character)) <= width);
}

/** Fills exactly `width` cells. `tail` of them are kept for the end of a text that is too long. */
export function fit(text: string, width: number, tail = 0): string {
  if (width < 1) return '';
  if (widthOf(text) > width) {
    const end = leading(Array.from(text).reverse(), Math.min(tail, width - 1))
      .reverse()
      .join('');
    text = `${leading(Array.from(text), width - 1 - widthOf(end)).join('')}…${end}`;
  }
  return text + ' '.repeat(width - widthOf(text));
}
