// Building the page. Text only ever becomes a text node.

/** @typedef {Node | string | number | null | undefined | false} Child */

/** @param {string} id @returns {any} */
export const byId = (id) => document.getElementById(id);

/** @param {string} selector such as `td.number` @param {...(Child | Child[])} children @returns {any} */
export function el(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  return fill(element, ...children);
}

/** @param {Element} element @param {...(Child | Child[])} children */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

/** @param {string} title @param {...Child} advice */
export const empty = (title, ...advice) => el("div.empty", el("h2", title), advice);

/** @param {number | null} status */
export const statusClass = (status) => Math.floor((status ?? 500) / 100);

/** @param {number | null} status */
export const statusBadge = (status) => el(`span.badge.status-${statusClass(status)}`, status ?? "none");

/** @param {number} ms */
export function duration(ms) {
  if (ms >= 1000) return `${(ms / 1000).toFixed(1)} s`;
  return `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
}

/** @param {number} time */
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

/**
 * Makes a list show these items, and keeps the elements of those that stay, so that focus is not lost.
 * @template T @param {Element} list @param {T[]} items @param {(item: T) => string} keyOf @param {(item: T) => HTMLElement} build
 */
export function reconcile(list, items, keyOf, build) {
  const wanted = new Set(items.map(keyOf));
  for (const child of [...list.children]) {
    if (!wanted.has(child.dataset.key)) child.remove();
  }
  items.forEach((item, place) => {
    const present = list.children[place];
    if (present?.dataset.key === keyOf(item)) return;
    const element = [...list.children].find((child) => child.dataset.key === keyOf(item)) ?? build(item);
    element.dataset.key = keyOf(item);
    list.insertBefore(element, present ?? null);
  });
}

/** Lets the arrow keys, Home and End move through a list of buttons, which is then one stop for Tab. @param {HTMLElement} list */
export function roveThrough(list) {
  list.addEventListener("keydown", (event) => {
    const buttons = [...list.querySelectorAll("button")];
    const place = buttons.indexOf(document.activeElement);
    const next = buttons[{ ArrowDown: place + 1, ArrowUp: place - 1, Home: 0, End: buttons.length - 1 }[event.key]];
    if (!next) return;
    event.preventDefault();
    next.focus();
    next.click();
  });
}

/** Moves into such a list at its stop for Tab: the chosen button, or else the first. @param {HTMLElement} list */
export function enter(list) {
  const stop = list.querySelector('button[tabindex="0"]');
  stop?.focus();
  stop?.click();
}

/** @param {HTMLElement} list @param {(key: string) => boolean} isChosen */
export function markChosen(list, isChosen) {
  const items = [...list.children];
  const stop = items.find((item) => isChosen(item.dataset.key)) ?? items[0];
  for (const item of items) {
    item.firstChild.setAttribute("aria-current", isChosen(item.dataset.key));
    item.firstChild.tabIndex = item === stop ? 0 : -1;
  }
}
