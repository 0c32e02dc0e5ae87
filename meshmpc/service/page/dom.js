// Making elements. Names come from users, so they only ever become text nodes.
const SVG = ["circle", "path", "text", "title"];

export const byId = (id) => document.getElementById(id);
export const addressOf = (agent) => (agent == null ? "#" : `#${new URLSearchParams({ agent })}`);
export const badge = (level, words) => make("span", { class: `badge ${level}` }, words);
export const note = (words) => make("span", { class: "note" }, words);

export function make(tag, attributes = {}, ...children) {
  const isSvg = SVG.includes(tag) || tag === "svg:a";
  const element = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag.replace("svg:", "")) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element[name] = value;
    else element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

// A child that is as it was stays in place, so that a refresh never swallows a click.
export function show(parent, ...children) {
  children.forEach((child, index) => {
    const node = typeof child === "string" ? new Text(child) : child, old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

// A list that shows its first entries and says how many there are. A click shows them all.
export class Listing {
  constructor(section, most, heading = null) {
    this.section = section;
    this.most = most;
    this.heading = heading;
    this.list = make("ul");
    this.rest = note("");
    this.button = make("button", { onclick: () => { this.isWhole = !this.isWhole; this.redraw(); } });
    this.footer = make("p", { class: "row" }, this.rest, this.button);
    this.title = make("h2");
    section.append(...(heading ? [this.title] : []), this.list, this.footer);
    section.hidden = true;
  }

  // `total` counts entries that the service has left out too.
  draw(entries, item, total = entries.length) {
    this.redraw = () => {
      const shown = this.isWhole ? entries : entries.slice(0, this.most);
      this.section.hidden = !total;
      show(this.title, `${this.heading} (${total})`);
      show(this.list, ...shown.map(item));
      show(this.rest, `${shown.length} of ${total} are shown.`);
      show(this.button, this.isWhole ? "Show fewer" : "Show all");
      this.footer.hidden = total <= this.most;
    };
    this.redraw();
  }
}
