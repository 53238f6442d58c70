// Building and updating the page. Strings only ever become text or attributes, never markup.

const EVENTS = ["onclick", "onsubmit", "onchange", "onkeydown", "onpaste", "onclose"];

// An element. Attributes and children that are null, undefined or false are left out.
export function h(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (EVENTS.includes(name)) element[name] = value;
    else if (isPresent(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(children));
  return element;
}

const isPresent = (value) => value !== null && value !== undefined && value !== false;

const nodes = (children) =>
  children
    .flat(Infinity)
    .filter(isPresent)
    .map((child) => (child instanceof Node ? child : document.createTextNode(child)));

const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

// Gives `parent` these children, keeping the elements that it has, so that a refresh loses neither
// the focus nor a selection. `data-key` keeps one object's element from becoming another's.
export function update(parent, ...children) {
  const wanted = nodes(children);
  const spare = new Map();
  for (const node of parent.childNodes) {
    if (!spare.has(keyOf(node))) spare.set(keyOf(node), []);
    spare.get(keyOf(node)).push(node);
  }
  const kept = wanted.map((node) => {
    const old = spare.get(keyOf(node))?.shift();
    if (old && old !== node) copy(node, old);
    return old ?? node;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of kept) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function copy(from, to) {
  if (from.nodeType === Node.TEXT_NODE) {
    if (to.data !== from.data) to.data = from.data;
    return;
  }
  for (const name of to.getAttributeNames()) {
    if (!from.hasAttribute(name)) to.removeAttribute(name);
  }
  for (const { name, value } of from.attributes) {
    if (to.getAttribute(name) !== value) to.setAttribute(name, value);
  }
  for (const name of EVENTS) to[name] = from[name];
  update(to, [...from.childNodes]);
}
