// Charts of the last two minutes. The page keeps the history, so the daemon needs none.

const POINTS = 120;
const SVG = "http://www.w3.org/2000/svg";

// Each series is a function of two consecutive reports. NaN leaves a gap.
const rate = (read) => (now, before) =>
  (read(now) - read(before)) * 1000 / (now.uptime_ms - before.uptime_ms);
const meanMs = (kind) => ({ latency: now }, { latency: before }) =>
  (now[kind].total_us - before[kind].total_us) / (now[kind].count - before[kind].count) / 1000;
const perSecond = (bytes) => `${size(bytes)}/s`;

const CHARTS = [
  { title: "Requests", format: (number) => `${count(number)}/s`, series: [
    ["hits", "clean", rate((stats) => stats.reads - stats.cold_reads)],
    ["misses", "cold", rate((stats) => stats.cold_reads)],
    ["writes", "dirty", rate((stats) => stats.writes)]] },
  // Hot and cold are a hundredfold apart, and on a linear scale hot would be a flat line.
  { title: "Latency (log)", format: time, scale: (ms) => Math.log1p(ms * 100), series: [
    ["hot", "clean", meanMs("hot_read")],
    ["cold", "cold", meanMs("cold_read")],
    ["write", "dirty", meanMs("write")]] },
  { title: "Volume traffic", format: perSecond, series: [
    ["read", "clean", rate((stats) => stats.read_bytes)],
    ["written", "dirty", rate((stats) => stats.written_bytes)]] },
  { title: "Store traffic", format: perSecond, series: [
    ["down", "cold", rate((stats) => stats.store_read_bytes)],
    ["up", "cooled", rate((stats) => stats.store_written_bytes)]] },
  { title: "Device moves", format: perSecond,
    when: (stats) => stats.warm_capacity_bytes || stats.rebalanced_bytes, series: [
    ["to warm", "warm", rate((stats) => stats.to_warm_bytes)],
    ["to hot", "clean", rate((stats) => stats.from_warm_bytes)],
    ["rebalance", "pinned", rate((stats) => stats.rebalanced_bytes)]] },
];

let reports = [];

function line(values, top, className) {
  const path = document.createElementNS(SVG, "path");
  const step = 100 / Math.max(values.length - 1, 20);
  path.setAttribute("class", className);
  path.setAttribute("d", values.map((value, i) => Number.isFinite(value)
    ? `${Number.isFinite(values[i - 1]) ? "L" : "M"}${100 - (values.length - 1 - i) * step},` +
      `${100 - 100 * value / top}h0`
    : "").join(""));
  return path;
}

function chart({ title, format, series, scale = (value) => value }) {
  const values = series.map(([, , measure]) =>
    reports.slice(1).map((now, i) => measure(now, reports[i])));
  const peak = Math.max(0, ...values.flat().filter(Number.isFinite));
  const plot = document.createElementNS(SVG, "svg");
  plot.setAttribute("viewBox", "0 0 100 100");
  plot.setAttribute("preserveAspectRatio", "none");
  plot.append(...series.map(([, className], i) =>
    line(values[i].map(scale), scale(peak) || 1, className)));
  const legend = series.map(([name, className], i) => element("span", "", element("b", className),
    name, element("div", "", Number.isFinite(values[i].at(-1)) ? format(values[i].at(-1)) : "–")));
  return element("section", "",
    element("h2", "", title, element("span", "quiet", `peak ${format(peak)}`)),
    plot, element("div", "legend", ...legend));
}

function drawCharts(stats) {
  const restarted = stats.uptime_ms < reports.at(-1)?.uptime_ms;
  reports = [...(restarted ? [] : reports.slice(-POINTS)), stats];
  $("charts").replaceChildren(...CHARTS.filter(({ when }) => when?.(stats) ?? true).map(chart));
  return restarted;
}
