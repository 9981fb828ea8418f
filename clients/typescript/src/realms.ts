/** An object from an iframe, from `node:vm` or from Jest has that realm's classes, so `instanceof` does not know it. */

export function classOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice("[object ".length, -1);
}
