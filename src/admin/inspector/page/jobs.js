// The work that the gateway is doing in the background.

import { get } from "./api.js";
import { byId, clock, el, empty, fill } from "./dom.js";

const KINDS = {
  settle: "Following a write",
  recheck: "Looking once more",
  notify: "Sending a subscription notice",
  purge: "Deleting what is inside",
  move: "Moving resources",
  deploy: "Deploying a template",
  follow_write: "Following a write",
  empty_subscription: "Emptying a deleted subscription",
  vacate: "Waiting for a deletion",
};

let drawn = "";

export async function refresh() {
  const [jobs, doubts] = await Promise.all([get("jobs"), get("doubts")]);
  // Drawing takes the focus away, so it waits for a change.
  if (drawn === JSON.stringify([jobs, doubts])) return;
  drawn = JSON.stringify([jobs, doubts]);
  const advice = empty("No jobs are running", el("p", "Start a long operation, a move or the deletion of a group, and it appears here until it ends."));
  const running = jobs.length ? table(["Job", "About", "Next step by", "Failures in a row", "Request"], jobs.map(row)) : advice;
  fill(byId("jobs"), doubts.count > 0 && inDoubt(doubts), running);
}

function table(headings, rows) {
  return el("table.jobs", el("thead", el("tr", headings.map((name) => el("th", name)))), el("tbody", rows));
}

function inDoubt({ count, items }) {
  const line = (item) => el("tr", el("td.target", item.id), el("td", item.why), el("td", new Date(item.since).toLocaleString()));
  const title = `${count} ${count === 1 ? "resource is" : "resources are"} in doubt${count > items.length ? `, of which these are the oldest` : ""}`;
  const note = el("p.quiet", "Each keeps its place in the index, its roles and its locks until it is seen again or proven to be gone.");
  return el("div.doubts", el("h2", title), note, table(["Resource", "Why", "Since"], items.map(line)));
}

function row(job) {
  const link = job.correlationId && Object.assign(el("a", "Show its calls"), { href: `#requests/${encodeURIComponent(job.correlationId)}` });
  const failures = job.failures ? el("span.badge.status-5", job.failures) : "0";
  return el("tr", el("td", KINDS[job.kind] ?? job.kind), el("td.target", job.subject), el("td", clock(job.due)), el("td", failures), el("td", link));
}
