// The quality of a maturity's fit, in words. It says nothing of the rules, which have their own colours and places.

const STATES = {
  ok: { label: "Fit OK", tone: "quiet" },
  degraded: { label: "Degraded", tone: "warn", notice: "This fit is doubtful." },
  no_fit: { label: "No fit", tone: "bad", notice: "The newest quotes gave no density." },
  stale: { label: "Stale", tone: "bad", notice: "No new quotes have come. This is the last density." },
  closed: { label: "Closed", tone: "quiet", notice: "The venue is closed. This is the last density." },
  ended: { label: "Ended", tone: "quiet", notice: "The quotes have ended. This is the last density." },
  expired: { label: "Expired", tone: "quiet", notice: "Trading has ended, and the settlement has not come yet." },
  settled: { label: "Settled", tone: "quiet", notice: "This maturity has settled." },
  unsettled: { label: "Unsettled", tone: "warn", notice: "No settlement came, so this maturity was dropped." },
  absent: { label: "Not held", tone: "warn", notice: "The server does not hold this maturity. Choose another." },
};

// Silence is no fault while the venue is closed, or once the quotes have been played to their end.
export function stateOf({ state, venue_open = true }, { feed, isFinished }) {
  if (state !== "stale" || feed) return STATES[state];
  return STATES[isFinished ? "ended" : venue_open ? "stale" : "closed"];
}
