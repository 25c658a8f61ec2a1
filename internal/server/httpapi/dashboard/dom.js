// Pages are built from elements and text nodes alone. The content security
// policy forbids every way of turning a string into markup. All text is
// made visible here, so that no page can forget it.
import { visible } from './format.js';

const properties = ['onclick', 'onchange', 'oninput', 'onsubmit', 'onpointermove', 'onpointerleave', 'checked', 'indeterminate'];

// An absent child leaves an empty text node, so that its siblings keep their places.
const toNodes = (children) => children.flat(Infinity).map((child) =>
  child instanceof Node ? child : document.createTextNode(visible(child === false ? '' : child ?? '')));

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (properties.includes(name)) element[name] = value;
    else if (value && (name === 'title' || name === 'aria-label')) element.setAttribute(name, visible(value));
    else if (value !== false && value != null) element.setAttribute(name, value === true ? '' : value);
  }
  element.append(...toNodes(children));
  return element;
}

// h makes an HTML element. Classes follow the tag, as in 'p.note.muted'.
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split('.');
  const element = fill(document.createElement(tag), attributes, children);
  if (classes.length) element.classList.add(...classes);
  return element;
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

const keyOf = (node) => node?.dataset?.key;

// sync gives parent these children, keeping the nodes that it can, so that a
// refresh disturbs no focus, selection or typing. A node with data-key is never
// reused for another key: a button must not change its target under the pointer.
export function sync(parent, children) {
  const wanted = toNodes([children]);
  const keys = new Set(wanted.map(keyOf));
  const keyed = new Map();
  for (const old of [...parent.children].filter(keyOf)) {
    if (keys.has(keyOf(old))) keyed.set(keyOf(old), old);
    else old.remove();
  }
  wanted.forEach((node, i) => {
    const here = parent.childNodes[i] ?? null;
    const old = keyOf(node) ? keyed.get(keyOf(node)) : !keyOf(here) && here;
    if (!old) {
      parent.insertBefore(node, here);
    } else if (old.nodeName !== node.nodeName) {
      old.replaceWith(node);
    } else {
      if (old !== here) move(old, here);
      update(old, node);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// Moving a node takes the focus from whatever in it has it.
function move(node, before) {
  const focused = document.activeElement;
  node.parentNode.insertBefore(node, before);
  if (node.contains(focused)) focused.focus({ preventScroll: true });
}

function update(old, node) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of properties) {
    if (name in node) old[name] = node[name];
  }
  sync(old, [...node.childNodes]);
}
