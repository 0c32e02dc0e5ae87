// An owner's peers with the signals that cross, and its part in the limits that it shares with them.
import { Listing, badge, byId, make, note } from "./dom.js";
import { exact, measured, withUnit } from "./words.js";

const peers = new Listing(byId("peers"), 24, "Peers and their signals");
const shares = new Listing(byId("shares"), 8, "Limits shared with peers");
const rough = (value) => String(Number(value.toPrecision(3)));

export function drawPeers(status) {
  const byHealth = Object.entries(status.peers).sort(([, a], [, b]) => a.agreed - b.agreed);
  const rows = byHealth.flatMap(([name, peer]) => [() => peerRow(name, peer), ...peer.signals.map((each) => () => signalRow(each))]);
  peers.draw(rows, (row) => row());
  shares.draw(status.shares, shareRow);
}

function peerRow(name, { state, agreed, cause, skew, round_trip }) {
  const mark = state !== "in_step" ? badge("medium", state) : agreed ? "in step" : badge("low", "not agreed");
  const times = skew === null ? "" : `round trip ${measured(1000 * round_trip, 100)} ms, clock ${measured(1000 * skew, 100)} ms ahead`;
  return make("li", {}, make("strong", {}, name), mark, note(cause ?? times));
}

function signalRow({ signal, to, unit, quantity, price, max_price }) {
  const traded = quantity === null ? "not exchanged"
    : `${withUnit(measured(quantity, Math.max(Math.abs(quantity), 1)), unit)}, at a price of ${rough(Math.abs(price) < 1e-7 * max_price ? 0 : price)}`;
  return make("li", { class: "crossing" }, `${signal} → ${to}`, note(traded));
}

function shareRow({ name, side, limit, share, allowed, used }) {
  const amount = (value) => measured(value, Math.abs(limit));
  const use = used === null ? "Its use is not known" : `It uses ${amount(used)}`;
  return make("li", {}, make("strong", {}, name), `${use}, and is allowed ${amount(allowed)}.`,
    note(`share ${exact(share)} of the ${side} limit ${exact(limit)}`));
}
