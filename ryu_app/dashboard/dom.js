// Builds elements. Strings always become text nodes, so no name is ever read as HTML.

export const byId = (id) => document.getElementById(id);

const USERS_OWN = ["open", "aria-busy"]; // attributes that follow from what the user did, and not from the data

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

/** Returns an HTML element. */
export const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

/** Returns an SVG element. */
export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Brings the children of `parent` up to date, touching only what differs: focus, scrolling and selections stay. */
export function fill(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  const old = [...parent.childNodes];
  wanted.forEach((node, index) => {
    const before = old[index];
    for (const name of USERS_OWN) if (before?.hasAttribute?.(name) && before.nodeName === node.nodeName) node.setAttribute(name, before.getAttribute(name));
    if (!before) parent.append(node);
    else if (before.isEqualNode(node)) return;
    else if (node.firstChild && before.cloneNode().isEqualNode(node.cloneNode())) fill(before, [...node.childNodes]);
    else before.replaceWith(node);
  });
  for (const node of old.slice(wanted.length)) node.remove();
}

/** Returns the value of one of the theme's colours. */
export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export const font = () => getComputedStyle(document.body).fontFamily;

export const onThemeChange = (listener) =>
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", listener);
