/** The forms of ISO 8601 that the `keytide` command takes. `Date.parse` takes others, and differs between engines. */

const CALENDAR_DATE = /^(\d{4})(-?)(\d\d)\2(\d\d)$/;
const WEEK_DATE = /^(\d{4})(-?)W(\d\d)(?:\2(\d))?$/;
const CLOCK = /^(\d\d)(?:(:?)(\d\d)(?:\2(\d\d))?)?(?:[.,](\d+))?$/;
const PARTS = /^([^T ]+)(?:[T ]([\d:.,]+)(?: ?(?:Z|([+-])([\d:.,]+)))?)?$/;

/** A day past the month's end runs on into the next. */
function midnight(year: number, month: number, day: number): Date {
  const date = new Date(0);
  date.setUTCFullYear(year, month - 1, day);
  return date;
}

function calendarDay(text: string): Date | undefined {
  const match = CALENDAR_DATE.exec(text);
  if (!match) return undefined;
  const month = Number(match[3]);
  const date = midnight(Number(match[1]), month, Number(match[4]));
  return date.getUTCMonth() === month - 1 ? date : undefined;
}

/** A week belongs to the year of its Thursday, so the first is the one with 4 January. */
function weekDay(text: string): Date | undefined {
  const match = WEEK_DATE.exec(text);
  if (!match) return undefined;
  const [year, week, day] = [Number(match[1]), Number(match[3]), Number(match[4] ?? 1)];
  const daysAfterMonday = (midnight(year, 1, 4).getUTCDay() + 6) % 7;
  const monday = 4 - daysAfterMonday + 7 * (week - 1);
  const isInTheYear = midnight(year, 1, monday + 3).getUTCFullYear() === year;
  return isInTheYear && day >= 1 && day <= 7 ? midnight(year, 1, monday + day - 1) : undefined;
}

/** Seconds since midnight. A fraction is always of a second. */
function clockTime(text: string): number | undefined {
  const match = CLOCK.exec(text);
  if (!match) return undefined;
  const [hours, minutes, seconds] = [Number(match[1]), Number(match[3] ?? 0), Number(match[4] ?? 0)];
  if (hours > 23 || minutes > 59 || seconds > 59) return undefined;
  return hours * 3600 + minutes * 60 + seconds + Number(`0.${(match[5] ?? "0").slice(0, 6)}`);
}

/** Unix seconds, or undefined if it is no such time. Text without a zone is UTC. */
export function parseIsoTime(text: string): number | undefined {
  const [, dayText = "", timeText = "00", sign, zoneText = "00"] = PARTS.exec(text.toUpperCase()) ?? [];
  const day = calendarDay(dayText) ?? weekDay(dayText);
  const time = clockTime(timeText);
  const zone = clockTime(zoneText);
  if (!day || time === undefined || zone === undefined) return undefined;
  return day.getTime() / 1000 + time + (sign === "-" ? zone : -zone);
}
