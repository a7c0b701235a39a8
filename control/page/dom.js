// Builds elements, and updates the page in place so that selected text and keyboard focus survive.

const SVG_TAGS = new Set(["svg", "line", "path", "text"]);

/**
 * An element. Among its siblings it is identified by its `data-key` or `id`, or else by its position.
 * @param {string} tag
 * @param {Record<string, string | number | boolean | null>} attributes null and false leave an attribute out
 * @param {...Content} children
 * @returns {Element}
 */
export function h(tag, attributes, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null && value !== false) element.setAttribute(name, String(value));
  }
  element.append(...present(children));
  return element;
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * Makes the children of `parent` equal to `children`, and reuses every node that it can.
 * @param {Element} parent
 * @param {Content[]} children
 */
export function update(parent, children) {
  const old = keyed([...parent.childNodes]);
  const fresh = keyed(present(children).map((child) => (typeof child === "string" ? new Text(child) : child)));
  for (const [key, node] of old) if (!fresh.has(key)) parent.removeChild(node);
  let next = parent.firstChild;
  for (const [key, wanted] of fresh) {
    const node = old.get(key);
    if (node) copy(wanted, node);
    // Moving a node would take its focus and selection away, so its siblings move round it.
    if (node && (node === next || node.contains(document.activeElement) || isSelected(node))) next = node.nextSibling;
    else parent.insertBefore(node ?? wanted, next);
  }
}

/**
 * @param {Node} from
 * @param {Node} to
 */
function copy(from, to) {
  if (from instanceof Element && to instanceof Element) {
    for (const { name } of [...to.attributes]) if (!from.hasAttribute(name)) to.removeAttribute(name);
    for (const { name, value } of from.attributes) if (to.getAttribute(name) !== value) to.setAttribute(name, value);
    update(to, [...from.childNodes]);
    const isField = to instanceof HTMLInputElement || to instanceof HTMLSelectElement;
    if (isField && to !== document.activeElement) to.value = /** @type {typeof to} */ (from).value;
  } else if (to.nodeValue !== from.nodeValue && !isSelected(to)) {
    to.nodeValue = from.nodeValue;
  }
}

/** @param {Node[]} nodes */
function keyed(nodes) {
  let position = 0;
  return new Map(nodes.map((node) => {
    const key = node instanceof Element ? node.getAttribute("data-key") ?? node.getAttribute("id") : null;
    return [`${node.nodeName} ${key === null ? position++ : `=${key}`}`, node];
  }));
}

/** @param {Node} node */
function isSelected(node) {
  const selection = getSelection();
  return selection !== null && !selection.isCollapsed && selection.containsNode(node, true);
}

/** @param {Content[]} children */
function present(children) {
  return children.filter((child) => child !== null && child !== false).filter((child) => child !== "");
}
