// Makes and updates elements. Strings only ever become text nodes, so nothing from a stream can be markup.

const TOAST_MS = 6000;

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<Omit<HTMLElementTagNameMap[Tag], "style">> | string} properties or just the class
 * @param {(Node | string)[]} children
 */
export function make(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  Object.assign(element, typeof properties === "string" ? { className: properties } : properties);
  element.append(...children);
  return element;
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * Leaves unchanged text alone, so that it can be selected.
 * @param {Element} element
 * @param {string} text
 */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * @template Item
 * @typedef {{element: Element, update: (item: Item) => void, end?: () => void}} View
 */

/**
 * Gives a function that keeps one view in `parent` for each item. Views last, and with them focus and video.
 * @template Item
 * @param {Element} parent
 * @param {(item: Item, at: number) => unknown} keyOf
 * @param {(item: Item) => View<Item>} create
 * @returns {(items: Item[]) => void}
 */
export function list(parent, keyOf, create) {
  /** @type {Map<unknown, View<Item>>} */
  const views = new Map();
  return (items) => {
    const wanted = new Set(items.map(keyOf));
    for (const [key, view] of views) {
      if (wanted.has(key)) continue;
      view.end?.();
      view.element.remove();
      views.delete(key);
    }
    items.forEach((item, at) => {
      const view = views.get(keyOf(item, at)) ?? create(item);
      views.set(keyOf(item, at), view);
      if (parent.children[at] !== view.element) parent.insertBefore(view.element, parent.children[at] ?? null);
      view.update(item);
    });
  };
}

/**
 * @param {string} id
 * @param {string} title
 * @param {Node[]} content
 */
export function showDialog(id, title, ...content) {
  const dialog = /** @type {HTMLDialogElement} */ (byId(id));
  const close = make("button", { onclick: () => dialog.close() }, "Close");
  dialog.replaceChildren(make("div", "heading", make("h2", { id: `${id}-title` }, title), close), ...content);
  if (dialog.open) close.focus();
  else dialog.showModal();
}

let toastTimer = 0;

/** @param {string | Error} news */
export function toast(news) {
  const element = byId("toast");
  write(element, news instanceof Error ? news.message : news);
  element.className = news instanceof Error ? "critical" : "";
  element.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.hidden = true), TOAST_MS);
}
