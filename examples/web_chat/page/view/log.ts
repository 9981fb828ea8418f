/** Shows one conversation. However long that is, only a window of it is in the document, which follows the scrolling. */

import { byTime, type Line } from "../protocol.js";
import { bubbleFor, placeAfter } from "./bubble.js";
import { byId } from "./dom.js";

/** Lines. */
const WINDOW = 120;
const STEP = 40;
/** Pixels. */
const NEAR_AN_EDGE = 400;
const AT_THE_END = 40;

export class Log {
  readonly #box = byId("log", HTMLElement);
  readonly #list = byId("lines", HTMLElement);
  readonly #toNewest = byId("to-newest", HTMLButtonElement);
  #lines: readonly Line[] = [];
  #rows = new Map<Line, HTMLElement>();
  /** The window's first line. Undefined while the newest lines are kept in view. */
  #first: Line | undefined;
  #lastScrollTop = 0;

  constructor(private readonly ownName: string) {
    this.#box.addEventListener("scroll", () => {
      this.#followScrolling();
    });
    this.#toNewest.addEventListener("click", () => {
      this.showNewest();
    });
    // A phone's keyboard, a banner or a longer draft takes room from the log.
    new ResizeObserver(() => {
      if (!this.#first) this.#scrollTo(this.#box.scrollHeight);
    }).observe(this.#box);
  }

  /** In order. Whoever is reading older lines keeps their place. */
  show(lines: readonly Line[]): void {
    this.#lines = lines;
    this.#render();
  }

  showNewest(lines = this.#lines): void {
    this.#first = undefined;
    this.show(lines);
  }

  get #lastStart(): number {
    return Math.max(0, this.#lines.length - WINDOW);
  }

  get #start(): number {
    const first = this.#first;
    const index = first ? this.#lines.findIndex((line) => byTime(line, first) >= 0) : -1;
    return index < 0 ? this.#lastStart : index;
  }

  #followScrolling(): void {
    const { scrollTop, scrollHeight, clientHeight } = this.#box;
    const [start, below] = [this.#start, scrollHeight - scrollTop - clientHeight];
    const hasGoneUp = scrollTop < this.#lastScrollTop;
    this.#lastScrollTop = scrollTop;
    if (below < AT_THE_END && start >= this.#lastStart) this.#first = undefined;
    else if (hasGoneUp) this.#first ??= this.#lines[start];
    this.#toNewest.hidden = !this.#first;
    if (!this.#first) return;
    if (scrollTop < NEAR_AN_EDGE && start > 0) this.#moveTo(Math.max(0, start - STEP));
    else if (below < NEAR_AN_EDGE && start < this.#lastStart) this.#moveTo(Math.min(this.#lastStart, start + STEP));
  }

  #moveTo(start: number): void {
    this.#first = this.#lines[start];
    this.#render();
  }

  #scrollTo(top: number): void {
    this.#box.scrollTop = top;
    this.#lastScrollTop = this.#box.scrollTop;
  }

  /** Rows that stay are not touched, so a selection in them lasts, and a screen reader reads only the new ones. */
  #render(): void {
    const start = this.#start;
    const shown = this.#lines.slice(start, start + WINDOW);
    const rows = new Map(shown.map((line) => [line, this.#rows.get(line) ?? bubbleFor(line, this.ownName)]));
    const { scrollTop } = this.#box;
    const anchor = [...rows.values()].find((row) => row.isConnected && row.offsetTop >= scrollTop);
    const anchorTop = anchor?.offsetTop ?? 0;

    for (const [line, row] of this.#rows) if (!rows.has(line)) row.remove();
    let next = this.#list.firstElementChild;
    for (const [index, [line, row]] of [...rows].entries()) {
      placeAfter(row, line, shown[index - 1]);
      if (row === next) next = row.nextElementSibling;
      else this.#list.insertBefore(row, next);
    }
    this.#rows = rows;
    byId("empty", HTMLElement).hidden = shown.length > 0;
    this.#toNewest.hidden = !this.#first;
    this.#scrollTo(this.#first ? scrollTop + (anchor?.offsetTop ?? 0) - anchorTop : this.#box.scrollHeight);
  }
}
