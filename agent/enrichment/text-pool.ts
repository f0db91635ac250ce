/** Keeps each text once, under a number, for as long as something holds it. */
export class TextPool<Value> {
  private readonly numbers = new Map<string, number>();
  private readonly texts: string[] = [];
  private readonly holds: number[] = [];
  private readonly values: (Value | undefined)[] = [];
  private readonly free: number[] = [];

  constructor(private readonly parse: (text: string) => Value) {}

  get size(): number {
    return this.numbers.size;
  }

  hold(text: string): number {
    let number = this.numbers.get(text);
    if (number === undefined) {
      number = this.free.pop() ?? this.texts.length;
      this.numbers.set(text, number);
      this.texts[number] = text;
      this.holds[number] = 0;
      this.values[number] = undefined;
    }
    this.holds[number]++;
    return number;
  }

  release(number: number): void {
    if (--this.holds[number] > 0) return;
    this.numbers.delete(this.texts[number]);
    this.texts[number] = '';
    this.values[number] = undefined;
    this.free.push(number);
  }

  /** Parsed when it is first asked for. */
  get(number: number): Value {
    return (this.values[number] ??= this.parse(this.texts[number]));
  }
}
