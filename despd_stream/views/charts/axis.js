// An axis turns values into pixels and back, and chooses its ticks.
//
// Its description may have `range`, `title`, `suffix`, `fromZero` and these:
//
// digits      the decimals of a value that is pointed at
// hasTwoRows  leaves room for labels of two lines
// isTime      values are times on a venue's clock, as text: "2025-05-02 09:30:00"
// ticks       pairs of value and label, in place of round numbers
// format      a function that labels any value, for a zoom that holds fewer than two of those ticks

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const CLOCK_STEPS = [
  ...[1, 5, 15, 30].map((count) => count * SECOND),
  ...[1, 2, 5, 10, 15, 30].map((count) => count * MINUTE),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 4, 7, 14].map((count) => count * DAY),
];
const MONTH_STEPS = [1, 2, 3, 6, 12, 24, 60, 120];
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const FIRST_MONDAY = 4 * DAY;
const LONGEST_PAUSE = 2 * HOUR;
const LEAST_SPAN = 10 * MINUTE;

export const clockText = (time) => new Date(time).toISOString().slice(0, 19).replace("T", " ");
const grouped = (value, options) => (value + 0).toLocaleString("en-US", options).replace("-", "−");

export function toNumber(value) {
  return typeof value === "string" ? Date.parse(`${value.replace(" ", "T")}Z`) : (value ?? NaN);
}

// The least of 1, 2 or 5 times a power of ten that is no smaller.
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

export class Axis {
  #pauses;

  // `values` are the numbers that it must hold, if it is given no range.
  constructor(description, values) {
    this.description = description;
    const sorted = [...new Set(values.filter(Number.isFinite))].sort((a, b) => a - b);
    const given = description.range?.map(toNumber) ?? [];
    this.range = given[0] < given[1] ? given : reach(description, sorted[0] ?? 0, sorted.at(-1) ?? 1);
    this.#pauses = description.isTime ? pauses(sorted) : [];
  }

  place(start, end) {
    const [low, high] = this.range.map((value) => this.#squeezed(value));
    return Object.assign(this, { start, end, low, perPixel: (high - low) / (end - start) });
  }

  pixel(value) {
    return this.start + (this.#squeezed(value) - this.low) / this.perPixel;
  }

  value(pixel) {
    const squeezed = this.low + (pixel - this.start) * this.perPixel;
    return this.#pauses.reduce((value, [from, to]) => (value > from ? value + to - from : value), squeezed);
  }

  holds(value) {
    return value >= this.range[0] && value <= this.range[1];
  }

  // Empty where the ticks are names, and the numbers mean nothing.
  text(value) {
    const { isTime, ticks, digits, suffix = "" } = this.description;
    if (isTime || ticks) return isTime ? clockText(value) : "";
    const fixed = { minimumFractionDigits: digits, maximumFractionDigits: digits };
    return grouped(value, digits == null ? { maximumSignificantDigits: 6 } : fixed) + suffix;
  }

  // Pairs of value and label, some `room` pixels apart. A label may have two lines.
  ticks(room) {
    const { isTime, ticks, format, suffix = "" } = this.description;
    const least = Math.abs(room * this.perPixel);
    if (ticks) {
      const given = this.#spaced(ticks, 0.9 * room);
      if (given.length > 1 || !format) return given;
      return multiples(this.range, roundStep(least)).map((value) => [value, format(value)]);
    }
    if (isTime) return this.#timeTicks(least, room);
    const label = (value) => grouped(value, { maximumSignificantDigits: 10 }) + suffix;
    // One label alone gives no scale, so a short axis takes a smaller step.
    const [wide, narrow] = [least, least / 2].map((each) => multiples(this.range, roundStep(each)));
    return (wide.length > 1 ? wide : narrow).map((value) => [value, label(value)]);
  }

  #timeTicks(least, room) {
    const step = CLOCK_STEPS.find((each) => each >= least);
    const times = step ? multiples(this.range, step, step > 2 * DAY ? FIRST_MONDAY : 0) : months(this.range, least);
    const open = times.filter((time) => !this.#pauses.some(([from, to]) => time > from && time < to));
    const labels = this.#spaced(
      open.map((time) => [time, ...timeLabel(time, step)]),
      0.7 * room,
    );
    return labels.map(([time, fine, coarse], index) => [
      time,
      coarse === labels[index - 1]?.[2] ? fine : `${fine}\n${coarse}`,
    ]);
  }

  #spaced(ticks, room) {
    const kept = [];
    for (const tick of ticks.filter(([value]) => this.holds(value))) {
      if (!kept.length || Math.abs(this.pixel(tick[0]) - this.pixel(kept.at(-1)[0])) >= room) kept.push(tick);
    }
    return kept;
  }

  #squeezed(value) {
    return this.#pauses.reduce((left, [from, to]) => left - Math.min(Math.max(value - from, 0), to - from), value);
  }
}

function reach({ isTime, fromZero }, low, high) {
  const start = fromZero ? Math.min(low, 0) : low;
  const margin = isTime ? Math.max(LEAST_SPAN - (high - low), 0) / 2 : 0.05 * (high - start || Math.abs(high) || 1);
  return [fromZero && low >= 0 ? 0 : start - margin, high + margin];
}

// Nights and weekends are cut out of an axis, unless the data is daily.
function pauses(times) {
  const steps = times.slice(1).map((time, index) => [times[index], time]);
  const long = steps.filter(([from, to]) => to - from > LONGEST_PAUSE);
  return long.length * 4 > steps.length ? [] : long.map(([from, to]) => [from + 5 * MINUTE, to - 5 * MINUTE]);
}

function multiples([low, high], step, offset = 0) {
  const first = Math.ceil((low - offset) / step);
  const length = Math.floor((high - offset) / step) - first + 1;
  return Array.from({ length }, (_, index) => offset + (first + index) * step);
}

function months(range, least) {
  const counts = range.map((time) => new Date(time)).map((date) => 12 * date.getUTCFullYear() + date.getUTCMonth());
  const step = MONTH_STEPS.find((count) => count * 30 * DAY >= least) ?? MONTH_STEPS.at(-1);
  return multiples(counts, step).map((count) => Date.UTC(Math.floor(count / 12), count % 12));
}

export const dayAndMonth = (time) => `${new Date(time).getUTCDate()} ${MONTHS[new Date(time).getUTCMonth()]}`;

// Gives a tick's label, and the coarser one that is written below it whenever that changes.
function timeLabel(time, step) {
  const date = new Date(time);
  const [day, month, year] = [dayAndMonth(time), MONTHS[date.getUTCMonth()], String(date.getUTCFullYear())];
  if (step < DAY) return [clockText(time).slice(11, step < MINUTE ? 19 : 16), day];
  return [step ? day : month, year];
}
