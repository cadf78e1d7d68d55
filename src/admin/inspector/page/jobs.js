// The work that the gateway is doing in the background.

import { get } from "./api.js";
import { byId, clock, el, empty, fill } from "./dom.js";

const KINDS = {
  settle: "Following a write",
  notify: "Sending a subscription notice",
  purge: "Deleting what is inside",
  move: "Moving resources",
  vacate: "Waiting for a deletion",
};

let drawn = "";

export async function refresh() {
  const jobs = await get("jobs");
  // Drawing takes the focus away, so it waits for a change.
  if (drawn === JSON.stringify(jobs)) return;
  drawn = JSON.stringify(jobs);
  const heading = el("tr", ["Job", "About", "Next step by", "Failures in a row", "Request"].map((name) => el("th", name)));
  const advice = empty("No jobs are running", el("p", "Start a long operation, a move or the deletion of a group, and it appears here until it ends."));
  fill(byId("jobs"), jobs.length ? el("table.jobs", el("thead", heading), el("tbody", jobs.map(row))) : advice);
}

function row(job) {
  const link = job.correlationId && Object.assign(el("a", "Show its calls"), { href: `#requests/${encodeURIComponent(job.correlationId)}` });
  const failures = job.failures ? el("span.badge.status-5", job.failures) : "0";
  return el("tr", el("td", KINDS[job.kind] ?? job.kind), el("td.target", job.subject), el("td", clock(job.due)), el("td", failures), el("td", link));
}
