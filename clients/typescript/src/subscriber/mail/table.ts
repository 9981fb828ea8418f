/** The entries of one kind in a receiver's state. Each change is noted, for the state's next write. */

export class Table<Row extends object> {
  readonly #rows = new Map<string, Row>();

  constructor(private readonly note: (id: string, row: Row | undefined) => void) {}

  get size(): number {
    return this.#rows.size;
  }

  /** From the store, whose checksum has vouched for it. */
  load(id: string, row: object): void {
    this.#rows.set(id, row as Row);
  }

  get(id: string): Row | undefined {
    return this.#rows.get(id);
  }

  entries(): [id: string, row: Row][] {
    return [...this.#rows];
  }

  set(id: string, row: Row): void {
    this.#rows.set(id, row);
    this.note(id, row);
  }

  delete(id: string): void {
    if (this.#rows.delete(id)) this.note(id, undefined);
  }
}
