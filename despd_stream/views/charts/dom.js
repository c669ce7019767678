// The only way that text reaches the page. It is always a text node, never markup.

export function element(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const span = (className, ...children) => element("span", { class: className }, ...children);
export const empty = (text) => element("p", { class: "empty" }, text);

// Gives an element, or the element with this id, these children, changing in place only what differs. Replacing them
// four times a second would lose clicks, focus and selected text.
export function show(id, ...children) {
  const target = typeof id === "string" ? document.getElementById(id) : id;
  updateChildren(target, element("div", {}, ...children));
  return target;
}

function updateChildren(current, wanted) {
  const children = [...wanted.childNodes];
  children.forEach((child, index) => {
    const existing = current.childNodes[index];
    if (!existing) current.append(child);
    else if (!existing.isEqualNode(child)) update(existing, child);
  });
  while (current.childNodes.length > children.length) current.lastChild.remove();
}

function update(current, wanted) {
  if (current.nodeName === wanted.nodeName && wanted.attributes) {
    for (const name of current.getAttributeNames()) if (!wanted.hasAttribute(name)) current.removeAttribute(name);
    for (const { name, value } of wanted.attributes) current.setAttribute(name, value);
    updateChildren(current, wanted);
  } else {
    current.replaceWith(wanted);
  }
}
