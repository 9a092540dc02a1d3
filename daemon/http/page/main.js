// Polls the daemon, and fills the header, the tiles and the tables.

const SHOWN_MOVES = 10;
const PARTS = ["store", "delete", "device", "volume"];

let moves = [];

function showHealth(word, problems) {
  $("health").textContent = word;
  $("health").classList.toggle("ok", word === "ok");
  $("problems").replaceChildren(...problems.map((problem) => element("li", "", problem)));
  document.body.classList.toggle("stale", word === "unreachable");
}

function showTiles(stats, cost) {
  const dollars = (amount) => amount.toLocaleString("en", { style: "currency", currency: "USD" });
  const hits = stats.reads ? `${(100 - 100 * stats.cold_reads / stats.reads).toFixed(1)}%` : "–";
  $("tiles").replaceChildren(...[
    ["Hot", size(stats.hot_bytes), `of ${size(stats.capacity_bytes)}`],
    ["Cold", size(stats.cold_bytes), "only in the store"],
    ["Hits", hits, `of ${count(stats.reads)} reads`],
    ["Checkpoint age", time(stats.checkpoint_age_ms),
     stats.exposed_ms ? `oldest unsent change: ${time(stats.exposed_ms)}` : "no change since"],
    ["Backlog", size(stats.dirty_bytes), "to upload"],
    ["A month at this rate", dollars(cost.monthly_cost),
     `all on NVMe: ${dollars(cost.all_nvme_cost)}`],
  ].map(([title, value, note]) => element("section", "",
    element("h2", "", title), element("strong", "", value), element("span", "quiet", note))));
}

function showTiers(stats) {
  const latency = ({ p50_us, p99_us }) =>
    [p50_us, p99_us].map((us) => (us === null ? "–" : time(us / 1000)));
  fillTable("tiers", ["", "State", "Used", "Errors", "Median read", "p99"], [
    ["Hot device", stats.device_problem ? "failing" : "ok",
     size(stats.capacity_bytes - stats.free_bytes), count(stats.io_errors),
     ...latency(stats.latency.hot_read)],
    ["Store", stats.store_problem ? "failing" : "ok", size(stats.stored_bytes),
     count(stats.store_errors), ...latency(stats.latency.cold_read)],
  ]);
}

function showVolumes(volumes) {
  fillTable("volumes", ["Name", "State", "Size", "Hot", "Dirty", "Cold", "Checkpoint"],
    volumes.map((volume) => [
      volume.name, volume.state, size(volume.size_bytes), size(volume.hot_bytes),
      size(volume.dirty_bytes), size(volume.cold_bytes), time(volume.checkpoint_age_ms)]),
    "None yet. Make one with: tierblk create VOL --size SIZE");
}

function showMoves() {
  fillTable("moves", ["Time", "Volume", "Range", "To", "Reason", "Took"],
    moves.map((move) => [
      new Date(move.time_ms).toLocaleTimeString("en-GB"), move.volume,
      `${address(move.offset)}:${address(move.length)}`, move.to, move.reason,
      time(move.duration_us / 1000)]).reverse(),
    "Nothing has moved since the daemon started.");
}

async function refresh() {
  let replies;
  try {
    replies = await Promise.all(
      [ask("stats"), ask("cost"), ask("list"), ask("log", { after: moves.at(-1)?.sequence ?? 0 })]);
  } catch (error) {
    return showHealth("unreachable", [`The daemon does not answer: ${error.message}`]);
  }
  const [stats, cost, { volumes }, log] = replies;
  const restarted = drawCharts(stats);
  moves = restarted ? [] : [...moves, ...log.moves].slice(-SHOWN_MOVES);
  $("uptime").textContent = `up for ${time(stats.uptime_ms)}`;
  showHealth(stats.health, PARTS.map((part) => stats[`${part}_problem`]).filter(Boolean));
  showTiles(stats, cost);
  showTiers(stats);
  showVolumes(volumes);
  showMoves();
  offerVolumes(volumes, stats.extent_bytes);
}

repeat(refresh, 1000);
repeat(refreshMap, 1500);
