// A published density is linear between its nodes and zero outside them, so areas under it are exact.

export function interpolate(x, y, level) {
  const next = x.findIndex((node, index) => index > 0 && node >= level);
  if (next < 0 || level < x[0]) return NaN;
  return y[next - 1] + ((y[next] - y[next - 1]) * (level - x[next - 1])) / (x[next] - x[next - 1]);
}

const height = ({ x, pdf }, level) => interpolate(x, pdf, level);

// The part of a curve between two levels, of which either may be missing.
export function slice(curve, { above, below }) {
  const [low, high] = [Math.max(above ?? -Infinity, curve.x[0]), Math.min(below ?? Infinity, curve.x.at(-1))];
  if (low >= high) return { x: [], pdf: [] };
  const isInside = (_, index) => curve.x[index] > low && curve.x[index] < high;
  return {
    x: [low, ...curve.x.filter(isInside), high],
    pdf: [height(curve, low), ...curve.pdf.filter(isInside), height(curve, high)],
  };
}

export function probability(curve, range) {
  const { x, pdf } = slice(curve, range);
  return x.slice(1).reduce((area, node, index) => area + ((node - x[index]) * (pdf[index] + pdf[index + 1])) / 2, 0);
}
