// A chart's tooltip, the choice of a point by pointer or keyboard, and dragging to zoom.

const AIM_PX = 3;
const SPIKE_PX = { mouse: 12, touch: 24 };
const SPIKE_PERCENT = 15;
const DRAG_PX = 10;

function listenToCharts() {
  const overlay = element("div", "sk-overlay");
  let pointer = null;
  let keyed = null; // The plot, the line and the time that the keyboard has chosen.
  let drag = null;
  let hasDragged = false;

  const redraw = () => {
    const app = document.querySelector(".stApp");
    if (overlay.parentNode !== app) app.append(overlay);
    const reading = keyed ? readChosen(keyed) : pointer && readUnder(pointer);
    overlay.replaceChildren(...(drag?.isWide ? [selection(drag)] : reading ? tooltip(reading) : []));
  };
  const on = (type, handle, target = document) =>
    target.addEventListener(type, (event) => [handle(event), redraw()], true);

  on("pointermove", (event) => {
    [pointer, keyed] = [event, null];
    if (drag) drag = { ...drag, to: event.clientX, isWide: Math.abs(event.clientX - drag.from) > DRAG_PX };
  });
  on("scroll", () => (pointer = null));
  // The page as a whole, because a refresh can make a resting pointer leave any part of it.
  document.documentElement.addEventListener("pointerleave", () => [(pointer = null), redraw()]);
  on("pointerdown", (event) => {
    const area = event.button === 0 && event.target.closest("[data-start]");
    [drag, hasDragged] = [area ? { area, from: event.clientX } : null, false];
  });
  on("pointercancel", () => (drag = null));
  on("pointerup", () => {
    hasDragged = drag?.isWide;
    if (hasDragged) zoomTo(...[drag.from, drag.to].map((x) => timeAt(drag.area, x)).sort((a, b) => a - b));
    drag = null;
  });
  on("click", (event) => {
    if (!hasDragged && event.detail) open(readUnder(event));
    pointer = null;
  });
  on("focusin", ({ target }) => {
    const points = target.matches(".sk-plot:focus-visible") ? linesOf(target).filter(isSolid).flat() : [];
    keyed = points.length ? least(points, ({ y }) => y) : null;
  });
  on("focusout", () => (keyed = null));
  on("keydown", (event) => {
    if (!event.target.matches(".sk-plot")) return;
    const lines = linesOf(event.target).filter(isSolid);
    if (!lines.length) return;
    const moved = afterKey(event.key, lines, readChosen(keyed ?? lines[0].at(-1))?.nearest ?? lines[0].at(-1));
    if (!moved) return;
    event.preventDefault();
    keyed = moved;
    if (event.key === "Enter") open(readChosen(keyed));
  });
  return { redraw };
}

function open(reading) {
  if (reading?.nearest.href) follow(new URL(`${reading.nearest.href}&at=${reading.nearest.time}`, location));
}

function afterKey(key, lines, point) {
  const place = lines.findIndex((line) => line[0].name === point.name);
  const line = lines[place];
  const index = line.findIndex(({ time }) => time === point.time);
  const beside = (step) => closestTo(point.time, lines.at((place + step) % lines.length));
  return {
    ArrowLeft: line[Math.max(index - 1, 0)],
    ArrowRight: line[index + 1] ?? point,
    ArrowUp: beside(-1),
    ArrowDown: beside(1),
    Home: line[0],
    End: line.at(-1),
    Enter: point,
  }[key];
}

// Each line as its points, with their places on the screen.
function linesOf(plot) {
  const box = plot.getBoundingClientRect();
  const placed = ({ points, ...line }) =>
    points.map(([time, across, down, text], index) => {
      const isLower = (others) => others.some((other) => other[2] - down >= SPIKE_PERCENT);
      const sides = [points.slice(Math.max(index - 3, 0), index), points.slice(index + 1, index + 4)];
      const isSpike = sides.every(isLower) && sides.flat().every((other) => other[2] >= down);
      const [x, y] = [box.left + (across * box.width) / 100, box.top + (down * box.height) / 100];
      return { ...line, plot, time, text, x, y, isSpike };
    });
  return JSON.parse(plot.dataset.lines).map(placed).filter((line) => line.length);
}

function readUnder({ clientX, clientY, pointerType }) {
  // Not the event's target, which a refresh may have replaced under a resting pointer.
  const plot = document.elementFromPoint(clientX, clientY)?.closest(".sk-plot");
  const lines = plot ? linesOf(plot) : [];
  const points = lines.filter(isSolid).flat();
  if (!points.length) return null;
  const across = ({ x }) => Math.abs(x - clientX);
  // Nobody can hit a thin spike, so it takes what comes near. Other points go by their heights if they are close.
  const reach = Math.max(AIM_PX, across(least(points, across)));
  const spikes = points.filter((point) => point.isSpike && across(point) <= (SPIKE_PX[pointerType] ?? SPIKE_PX.mouse));
  const aimedAt = spikes.length ? spikes : points.filter((point) => across(point) <= reach);
  return readingAt(lines, least(aimedAt, ({ x, y }) => Math.hypot(x - clientX, y - clientY)));
}

function readChosen({ plot, name, time }) {
  const lines = plot.isConnected ? linesOf(plot) : [];
  const line = lines.find((each) => each[0].name === name);
  return line ? readingAt(lines, closestTo(time, line)) : null;
}

function readingAt(lines, nearest) {
  const isBeside = (point) => Math.abs(point.time - nearest.time) <= (point.faint ? 60 : 15);
  return { nearest, points: lines.map((line) => closestTo(nearest.time, line)).filter(isBeside) };
}

function tooltip({ nearest, points }) {
  const box = nearest.plot.getBoundingClientRect();
  const rows = points.map((point) => {
    const swatch = element("span", "sk-swatch", { background: point.colour, opacity: point.faint ? 0.4 : 1 });
    const figure = element(point === nearest ? "b" : "span", "sk-figure", {}, point.text);
    return element("div", "", {}, swatch, element("span", "sk-name", {}, point.name), figure);
  });
  const moment = new Date(1000 * nearest.time);
  const day = moment.toDateString() === new Date().toDateString() ? "" : `${moment.toDateString().slice(0, 10)}, `;
  const title = element("div", "sk-muted", {}, day + moment.toLocaleTimeString([], { hourCycle: "h23" }));
  const side = nearest.x < innerWidth / 2 ? { left: px(nearest.x + 12) } : { right: px(innerWidth - nearest.x + 12) };
  return [
    element("div", "sk-cursor", { left: px(nearest.x), top: px(box.top), height: px(box.height) }),
    element("div", "sk-dot", { left: px(nearest.x), top: px(nearest.y), background: nearest.colour }),
    element("div", "sk-tooltip", { ...side, top: px(box.top) }, title, ...rows),
  ];
}

function selection({ area, from, to }) {
  const { top, height } = area.getBoundingClientRect();
  const style = { left: px(Math.min(from, to)), width: px(Math.abs(to - from)), top: px(top), height: px(height) };
  return element("div", "sk-selection", style);
}

function timeAt(area, x) {
  const { left, width } = area.getBoundingClientRect();
  const [start, end] = [Number(area.dataset.start), Number(area.dataset.end)];
  return start + (end - start) * Math.min(Math.max((x - left) / width, 0), 1);
}

const isSolid = (line) => !line[0].faint;
const closestTo = (time, line) => least(line, (point) => Math.abs(point.time - time));
const least = (items, measure) => items.reduce((best, item) => (measure(item) < measure(best) ? item : best));
const px = (length) => `${length}px`;
