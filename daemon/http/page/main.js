// Polls the daemon, and fills the header, the tiles and the tables.

const SHOWN_MOVES = 10;
const SHOWN_SNAPSHOTS = 5;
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
    ["Hot", size(stats.hot_bytes), `of ${size(stats.capacity_bytes - stats.warm_capacity_bytes)}`],
    ...(stats.warm_capacity_bytes
      ? [["Warm", size(stats.warm_bytes), `of ${size(stats.warm_capacity_bytes)}`]] : []),
    ["Cold", size(stats.cold_bytes),
     stats.shared_bytes ? `${size(stats.shared_bytes)} cached for clones` : "only in the store"],
    ["Hits", hits, `of ${count(stats.reads)} reads`],
    ["Checkpoint age", time(stats.checkpoint_age_ms),
     stats.exposed_ms ? `oldest unsent change: ${time(stats.exposed_ms)}` : "no change since"],
    ["Backlog", size(stats.dirty_bytes),
     stats.unmirrored_bytes ? `${size(stats.unmirrored_bytes)} lacks a mirror` : "to upload"],
    ["Space cost", dollars(cost.space_cost),
     `a month; all on NVMe: ${dollars(cost.all_nvme_cost)}`],
    ["Request cost", dollars(cost.monthly_cost - cost.space_cost),
     `a month, scaled from ${time(stats.uptime_ms)}`],
  ].map(([title, value, note]) => element("section", "",
    element("h2", "", title), element("strong", "", value), element("span", "quiet", note))));
}

const stateOf = (word, good) => element("span", good ? "" : "bad", word);
const clipped = (text) => Object.assign(element("span", "", text), { title: text });

function showDevices(devices, stats) {
  const latency = (us) => (us === null ? "–" : time(us / 1000));
  fillTable("devices", ["Path", "Class", "State", "Used", "Size", "Latency", "Errors"], [
    ...devices.map((device) => [
      clipped(device.path), device.class, stateOf(device.state, !device.problem),
      size(device.used_bytes), size(device.capacity_bytes), latency(device.latency_us),
      count(device.errors)]),
    ["The store", "cold", stateOf(stats.store_problem ? "failing" : "active", !stats.store_problem),
     size(stats.stored_bytes), "–", latency(stats.latency.cold_read.p50_us),
     count(stats.store_errors)],
  ]);
}

function showVolumes(volumes, snapshots, stats) {
  const tiers = ["Hot", ...(stats.warm_capacity_bytes ? ["Warm"] : []), "Dirty", "Cold"];
  fillTable("volumes", ["Name", "State", "Size", ...tiers, "Checkpoint", "Snapshots"],
    volumes.map((volume) => [
      element("span", "", volume.name,
        element("span", "quiet", volume.origin && ` from ${volume.origin}`)),
      volume.lost_bytes ? stateOf(`${size(volume.lost_bytes)} lost`, false)
                        : stateOf(volume.state, volume.state !== "fenced"),
      size(volume.size_bytes), ...tiers.map((tier) => size(volume[`${tier.toLowerCase()}_bytes`])),
      time(volume.checkpoint_age_ms),
      count(snapshots.filter(({ name }) => name.startsWith(`${volume.name}@`)).length)]),
    "None yet. Make one with: tierblk create VOL --size SIZE");
}

function showSnapshots(snapshots, volumes) {
  const newest = [...snapshots].sort((a, b) => a.checkpoint_age_ms - b.checkpoint_age_ms)
    .slice(0, SHOWN_SNAPSHOTS);
  $("unshown").textContent =
    newest.length < snapshots.length ? `the newest ${newest.length} of ${snapshots.length}` : "";
  fillTable("snapshots", ["Name", "Size", "Age", "Expires in", "Clones here"],
    newest.map((snapshot) => [
      clipped(snapshot.name), size(snapshot.size_bytes), time(snapshot.checkpoint_age_ms),
      snapshot.expires_ms === null ? "–" : time(Math.max(snapshot.expires_ms - Date.now(), 0)),
      count(volumes.filter(({ origin }) => origin === snapshot.name).length)]),
    "None yet. Take one with: tierblk snapshot VOL@SNAP");
}

function showMoves() {
  fillTable("moves", ["Time", "Volume", "Range", "Move", "Reason", "Took"],
    moves.map((move) => [
      new Date(move.time_ms).toLocaleTimeString("en-GB"), move.volume,
      `${address(move.offset)}:${address(move.length)}`, `${move.from} → ${move.to}`,
      move.reason, time(move.duration_us / 1000)]).reverse(),
    "Nothing has moved since the daemon started.");
}

async function refresh() {
  let replies;
  try {
    replies = await Promise.all([ask("stats"), ask("cost"), ask("list"), ask("devices"),
                                 ask("log", { after: moves.at(-1)?.sequence ?? 0 })]);
  } catch (error) {
    return showHealth("unreachable", [`The daemon does not answer: ${error.message}`]);
  }
  const [stats, cost, listing, { devices }, log] = replies;
  const volumes = listing.volumes.filter((entry) => !entry.snapshot);
  const snapshots = listing.volumes.filter((entry) => entry.snapshot);
  const restarted = drawCharts(stats);
  moves = restarted ? [] : [...moves, ...log.moves].slice(-SHOWN_MOVES);
  $("uptime").textContent = `up for ${time(stats.uptime_ms)}`;
  showHealth(stats.health, PARTS.map((part) => stats[`${part}_problem`]).filter(Boolean));
  showTiles(stats, cost);
  showDevices(devices, stats);
  showVolumes(volumes, snapshots, stats);
  showSnapshots(snapshots, volumes);
  showMoves();
  offerVolumes(volumes, stats.extent_bytes);
}

repeat(refresh, 1000);
repeat(refreshMap, 1500);
