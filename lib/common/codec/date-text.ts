const DAY_MS = 86_400_000;
const YEAR_10000 = Date.UTC(10_000, 0);
/** The calendar repeats after 400 years, which have this many days. */
const CYCLE_DAYS = 146_097;
/** From 1 March of the year 0 to 1970. A year that starts in March has its leap day last. */
const DAYS_BEFORE_1970 = 719_468;
const [DASH, T, COLON, DOT, Z] = Buffer.from('-T:.Z');

/** Division of whole numbers that are not negative. */
function div(value: number, by: number): number {
  return (value / by) | 0;
}

function digit(value: number, place: number): number {
  return 48 + (div(value, place) % 10);
}

/** As `toISOString`, which alone takes as long as encoding the rest of a small payload. */
export function dateText(date: Date): string {
  const time = date.getTime();
  if (Number.isNaN(time)) return 'invalid';
  if (time < 0 || time >= YEAR_10000) return date.toISOString();

  const days = div(time, DAY_MS) + DAYS_BEFORE_1970;
  const centuries = div(4 * days + 3, CYCLE_DAYS);
  const dayOfCentury = days - div(centuries * CYCLE_DAYS, 4);
  const years = div(4 * dayOfCentury + 3, 1461);
  const dayOfYear = dayOfCentury - div(years * 1461, 4);
  // From March on, every five months have 153 days.
  const months = div(5 * dayOfYear + 2, 153);
  const day = dayOfYear - div(153 * months + 2, 5) + 1;
  const month = ((months + 2) % 12) + 1;
  const year = 100 * centuries + years + (month <= 2 ? 1 : 0);

  const ms = (time - div(time, DAY_MS) * DAY_MS) | 0;
  const hour = div(ms, 3_600_000);
  const minute = div(ms, 60_000) % 60;
  const second = div(ms, 1000) % 60;
  // prettier-ignore
  return String.fromCharCode(
    digit(year, 1000), digit(year, 100), digit(year, 10), digit(year, 1), DASH,
    digit(month, 10), digit(month, 1), DASH,
    digit(day, 10), digit(day, 1), T,
    digit(hour, 10), digit(hour, 1), COLON,
    digit(minute, 10), digit(minute, 1), COLON,
    digit(second, 10), digit(second, 1), DOT,
    digit(ms, 100), digit(ms, 10), digit(ms, 1), Z,
  );
}
