// Shows the HTML that a page sends at each refresh, and makes its links respond. charts.js is joined to this.

const OVERDUE_MS = 6000;

export default function show({ data, parentElement }) {
  const wanted = document.createElement("template");
  wanted.innerHTML = data.html;
  const view = parentElement.querySelector(".sk-view") ?? parentElement.appendChild(element("div", "sk-view"));
  morph(view, wanted.content);
  // Only the browser can tell that the dashboard itself has gone quiet.
  view.classList.toggle("sk-overdue", false);
  clearTimeout(view.watchdog);
  if (data.heartbeat) view.watchdog = setTimeout(() => view.classList.add("sk-overdue"), OVERDUE_MS);
  window.sketchd ??= { charts: listenToCharts(), links: listenToLinks() };
  window.sketchd.charts.redraw();
  revealMoment(view);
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

function listenToLinks() {
  document.addEventListener("click", (event) => {
    const href = event.target.closest("a.sk-go")?.href;
    if (!href || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    follow(new URL(href, location));
  });
  document.addEventListener("submit", (event) => {
    const between = event.target.closest(".sk-between");
    if (!between) return;
    event.preventDefault();
    const [first, second] = ["from", "to"].map((name) => new Date(event.target.elements[name].value) / 1000);
    between.open = false;
    event.target.reset();
    zoomTo(Math.min(first, second), Math.max(first, second));
  });
}

function zoomTo(from, to) {
  const url = new URL(location);
  const at = Number(url.searchParams.get("at"));
  const stays = from <= at && at <= to && !url.searchParams.has("paused");
  for (const name of ["span", "paused", ...(stays ? [] : ["at", "over"])]) url.searchParams.delete(name);
  url.searchParams.set("from", Math.floor(from));
  url.searchParams.set("to", Math.floor(to) + (to === from));
  follow(url);
}

// Streamlit draws whatever view the history names, which is much faster than loading it.
function follow(url) {
  const asks = ["delete", "silence", "unsilence"].some((name) => url.searchParams.has(name));
  const elsewhere = asks || url.pathname !== location.pathname;
  const at = url.searchParams.get("at");
  window.sketchd.chosen = at !== new URL(location).searchParams.get("at") || elsewhere ? at : null;
  history.pushState({}, "", url);
  dispatchEvent(new PopStateEvent("popstate"));
  if (elsewhere) document.querySelector('[data-testid="stMain"]').scrollTo(0, 0);
}

// On a phone, what a tap on a chart brings is further down than the chart.
function revealMoment(view) {
  const moment = view.querySelector(".sk-moment");
  if (!moment || !window.sketchd.chosen || Number(moment.dataset.at) !== Number(window.sketchd.chosen)) return;
  window.sketchd.chosen = null;
  const { top } = moment.getBoundingClientRect();
  if (top < 0 || top > innerHeight * (innerWidth < 640 ? 0.3 : 0.8)) moment.scrollIntoView();
}

// Strings among the children become text, never markup.
function element(name, className, style = {}, ...children) {
  const made = Object.assign(document.createElement(name), { className });
  Object.assign(made.style, style);
  made.append(...children);
  return made;
}
