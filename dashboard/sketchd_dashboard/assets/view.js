// Shows the HTML that a page sends at each refresh, and makes its links and charts respond.

const OVERDUE_MS = 6000;
const AIM_PX = 3;

export default function show({ data, parentElement }) {
  const wanted = document.createElement("template");
  wanted.innerHTML = data.html;
  const view = parentElement.querySelector(".sk-view") ?? parentElement.appendChild(element("div", "sk-view"));
  morph(view, wanted.content);
  // Only the browser can tell that the dashboard itself has gone quiet.
  view.classList.toggle("sk-overdue", false);
  clearTimeout(view.watchdog);
  if (data.heartbeat) view.watchdog = setTimeout(() => view.classList.add("sk-overdue"), OVERDUE_MS);
  window.sketchdPointer ??= listen();
  window.sketchdPointer.redraw();
}

// Change only what differs, so that focus, selected text and a click in progress outlive a refresh.
function morph(shown, wanted) {
  const old = [...shown.childNodes];
  const fresh = [...wanted.childNodes];
  old.slice(fresh.length).forEach((node) => node.remove());
  fresh.forEach((node, place) => {
    const twin = old[place];
    if (!twin) shown.append(node);
    else if (twin.nodeName !== node.nodeName) twin.replaceWith(node);
    else if (node.nodeType === Node.TEXT_NODE) {
      if (twin.data !== node.data) twin.data = node.data;
    } else {
      copyAttributes(twin, node);
      morph(twin, node);
    }
  });
}

function copyAttributes(shown, wanted) {
  for (const name of shown.getAttributeNames()) {
    // Whether a <details> is open is the reader's choice.
    if (name !== "open" && !wanted.hasAttribute(name)) shown.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
}

function listen() {
  const overlay = element("div", "sk-overlay");
  let pointer = null;
  const redraw = () => {
    const app = document.querySelector(".stApp");
    if (overlay.parentNode !== app) app.append(overlay);
    const reading = pointer && readChart(pointer);
    overlay.replaceChildren(...(reading ? tooltip(reading) : []));
  };
  const track = (event) => {
    pointer = event.type === "pointermove" ? event : null;
    redraw();
  };
  for (const type of ["pointermove", "scroll"]) document.addEventListener(type, track, true);
  // The page as a whole, because a refresh can make a resting pointer leave any part of it.
  document.documentElement.addEventListener("pointerleave", track);

  document.addEventListener("click", (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    const nearest = readChart(event)?.nearest;
    const href = nearest?.href ? `${nearest.href}&at=${Math.ceil(nearest.time)}` : event.target.closest("a.sk-go")?.href;
    if (!href) return;
    event.preventDefault();
    track(event);
    follow(new URL(href, location));
  });
  return { redraw };
}

// Streamlit draws whatever view the history names, which is much faster than loading it.
function follow(url) {
  const elsewhere = url.pathname !== location.pathname || url.searchParams.has("delete");
  history.pushState({}, "", url);
  dispatchEvent(new PopStateEvent("popstate"));
  if (elsewhere) document.querySelector('[data-testid="stMain"]').scrollTo(0, 0);
}

// Each line's point at the pointer's time, and the nearest of those. Places are in percent of the plot.
function readChart({ clientX, clientY }) {
  // Not the event's target, which a refresh may have replaced under a resting pointer.
  const plot = document.elementFromPoint(clientX, clientY)?.closest(".sk-plot");
  if (!plot) return null;
  const box = plot.getBoundingClientRect();
  const toScreen = ([time, x, y, text]) => ({
    time,
    text,
    x: box.left + (x * box.width) / 100,
    y: box.top + (y * box.height) / 100,
  });
  const across = ({ x }) => Math.abs(x - clientX);
  const distance = ({ x, y }) => Math.hypot(x - clientX, y - clientY);
  // Points can lie closer than a hand can aim, and then their heights decide.
  const aimedAt = (points) => {
    const reach = Math.max(AIM_PX, across(least(points, across)));
    return least(points.filter((point) => across(point) <= reach), distance);
  };
  const points = JSON.parse(plot.dataset.lines)
    .filter((line) => line.points.length)
    .map((line) => ({ ...line, ...aimedAt(line.points.map(toScreen)) }));
  if (!points.length) return null;
  const nearest = least(points, distance);
  return { box, nearest, points: points.filter(({ time }) => Math.abs(time - nearest.time) <= 15) };
}

function tooltip({ box, nearest, points }) {
  const rows = points.map((point) => {
    const swatch = element("span", "sk-swatch", { background: point.colour });
    const figure = element(point === nearest ? "b" : "span", "sk-figure", {}, point.text);
    return element("div", "", {}, swatch, element("span", "sk-name", {}, point.name), figure);
  });
  const clock = new Date(1000 * nearest.time).toLocaleTimeString([], { hourCycle: "h23" });
  const title = element("div", "sk-muted", {}, nearest.href ? `${clock}, click for the keys` : clock);
  const side = nearest.x < innerWidth / 2 ? { left: px(nearest.x + 12) } : { right: px(innerWidth - nearest.x + 12) };
  return [
    element("div", "sk-cursor", { left: px(nearest.x), top: px(box.top), height: px(box.height) }),
    element("div", "sk-dot", { left: px(nearest.x), top: px(nearest.y), background: nearest.colour }),
    element("div", "sk-tooltip", { ...side, top: px(box.top) }, title, ...rows),
  ];
}

// Strings among the children become text, never markup.
function element(name, className, style = {}, ...children) {
  const made = Object.assign(document.createElement(name), { className });
  Object.assign(made.style, style);
  made.append(...children);
  return made;
}

const least = (items, measure) => items.reduce((best, item) => (measure(item) < measure(best) ? item : best));
const px = (length) => `${length}px`;
