// The drawing of the mesh. Text reaches the page only as text nodes, so no name can become markup.

const MARGIN_X = 62, MARGIN_TOP = 78, MARGIN_BOTTOM = 64, GAP = 56;
const MIN_RADIUS = 84, SPACING = 84, MAX_ZOOM = 1.15, MAX_LABEL = 18;
/** A sign in each shape, so that health does not rest on colour alone. */
const SIGNS = {
  good: "M-5 0l3.5 3.5l6.5-7",
  warning: "M0-5v5.5m0 4.5v.01",
  bad: "M-4-4l8 8m0-8l-8 8",
  idle: "M-5 0h10",
};

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 * @returns {SVGElement}
 */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * @typedef {{id: string, name: string, note: string, condition: string, is_gateway: boolean, is_self: boolean}} Member
 * @typedef {{name: string, members: Member[]}} Group
 * @typedef {{from: string, to: string, condition: string}} Link
 * @typedef {{group: Group, x: number, y: number, rx: number, ry: number}} Box
 * @typedef {{x: number, y: number, box: Box, above: boolean}} Place
 */

/**
 * @param {SVGElement} target
 * @param {Group[]} groups
 * @param {Link[]} links
 */
export function draw(target, groups, links) {
  const { boxes, width, height } = arrange(groups);
  const boxOf = new Map(boxes.flatMap((box) => box.group.members.map((member) => [member.id, box])));
  const places = new Map(boxes.flatMap((box) => seat(box, links, boxOf)));
  target.setAttribute("viewBox", `-1 -1 ${width + 2} ${height + 2}`);
  target.style.maxWidth = `${width * MAX_ZOOM}px`;
  target.replaceChildren(
    ...boxes.map(frame),
    ...links.filter((link) => places.has(link.from) && places.has(link.to)).map((link) => line(link, places)),
    ...groups.flatMap((group) => group.members.map((member) => shape(member, places.get(member.id)))),
  );
}

/**
 * Boxes of one size, on a grid.
 * @param {Group[]} groups
 * @returns {{boxes: Box[], width: number, height: number}}
 */
function arrange(groups) {
  const most = Math.max(...groups.map((group) => group.members.length));
  const radius = Math.max(MIN_RADIUS, (most * SPACING) / (2 * Math.PI));
  const [rx, ry] = [radius * (groups.length === 1 ? 2.2 : 1.35), radius * 0.8];
  const [wide, tall] = [2 * (rx + MARGIN_X) + GAP, 2 * ry + MARGIN_TOP + MARGIN_BOTTOM + GAP];
  const columns = Math.ceil(Math.sqrt(groups.length));
  const boxes = groups.map((group, at) => ({
    group, rx, ry,
    x: (at % columns) * wide + MARGIN_X + rx,
    y: Math.floor(at / columns) * tall + MARGIN_TOP + ry,
  }));
  return { boxes, width: columns * wide - GAP, height: Math.ceil(groups.length / columns) * tall - GAP };
}

/**
 * Members sit on a ring, turned so that each gateway faces the box that it is linked to.
 * @param {Box} box
 * @param {Link[]} links
 * @param {Map<string, Box>} boxOf
 * @returns {[string, Place][]}
 */
function seat(box, links, boxOf) {
  const { members } = box.group;
  const others = [...boxOf.values()].filter((other) => other !== box);
  const facing = (/** @type {Member} */ { id }) => {
    const ends = links.flatMap(({ from, to }) => (from === id ? [to] : to === id ? [from] : []));
    const far = ends.map((end) => boxOf.get(end)).find((other) => other && other !== box) ?? others[0];
    return far ? Math.atan2(far.y - box.y, far.x - box.x) : 0;
  };
  const gateways = members.filter((member) => member.is_gateway);
  const first = gateways.length > 0 ? facing(gateways[0]) : Math.PI;
  const free = members.map((_, at) => first + (2 * Math.PI * at) / members.length);
  const angles = new Map();
  for (const gateway of gateways) {
    const wanted = facing(gateway);
    const nearness = free.map((angle) => Math.cos(angle - wanted));
    angles.set(gateway.id, free.splice(nearness.indexOf(Math.max(...nearness)), 1)[0]);
  }
  if (gateways.length > 0) free.sort((a, b) => Math.sin(a) - Math.sin(b));
  for (const member of members) if (!member.is_gateway) angles.set(member.id, free.shift());
  const reach = members.length > 1 ? 1 : 0;
  return [...angles].map(([id, angle]) => [id, {
    box,
    x: box.x + reach * box.rx * Math.cos(angle),
    y: box.y + reach * box.ry * Math.sin(angle),
    above: reach * Math.sin(angle) < -0.3,
  }]);
}

/** @param {Box} box */
function frame({ group, x, y, rx, ry }) {
  const [left, top] = [x - rx - MARGIN_X, y - ry - MARGIN_TOP];
  const size = { width: 2 * (rx + MARGIN_X), height: 2 * ry + MARGIN_TOP + MARGIN_BOTTOM };
  return svg("g", {},
    svg("rect", { class: "group", x: left, y: top, rx: 12, ...size }),
    svg("text", { class: "group-name", x: left + 14, y: top + 23 }, shorten(group.name, 2 * MAX_LABEL)));
}

/**
 * @param {Link} link
 * @param {Map<string, Place>} places
 */
function line({ from, to, condition }, places) {
  const [a, b] = [places.get(from), places.get(to)];
  const kind = `link ${condition} ${a.box === b.box ? "near" : "far"}`;
  return svg("path", { class: kind, d: `M${a.x} ${a.y}L${b.x} ${b.y}` }, svg("title", {}, `${from} – ${to}`));
}

/**
 * @param {Member} member
 * @param {Place} place
 */
function shape(member, { x, y, above }) {
  const outline = (/** @type {string} */ kind, /** @type {number} */ r) => member.is_gateway
    ? svg("rect", { class: kind, x: -r + 1, y: -r + 1, width: 2 * r - 2, height: 2 * r - 2, rx: r / 3, transform: "rotate(45)" })
    : svg("circle", { class: kind, r });
  const edge = member.is_gateway ? 22 : 19;
  const nameY = above ? -edge - (member.note ? 21 : 7) : edge + 16;
  return svg("g", { class: `member ${member.condition}`, transform: `translate(${x} ${y})` },
    svg("title", {}, member.id),
    ...(member.is_self ? [outline("halo", 19)] : []),
    outline("shape", 16),
    svg("path", { class: "sign", d: SIGNS[member.condition] }),
    svg("text", { y: nameY }, shorten(member.name, MAX_LABEL)),
    svg("text", { class: "note", y: nameY + 14 }, member.note));
}

/**
 * @param {string} text
 * @param {number} most
 */
function shorten(text, most) {
  const letters = [...text];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
}
