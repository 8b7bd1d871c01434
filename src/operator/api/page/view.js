// Draws what the providers have answered. Their text goes into the page only as text nodes.

import { now } from "./ask.js";

/** For each state: its label, its colour, and a sentence. */
const WORDS = {
  promised: ["Promised", "good", ""],
  won: ["Accepted", "good", "The ports are kept for your manifest."],
  deployed: ["Deployed", "good", "The lease keeps these ports until it is closed."],
  waiting: ["Waiting for ports", "warn", "It has bid, and has no ports for you yet. If you accept now, you learn them after the deploy."],
  expired: ["Expired", "warn", "The time for these ports ran out, and they are no longer kept for you."],
  bidClosed: ["Bid closed", "", "The bid lost or was closed, and its ports were released."],
  leaseClosed: ["Lease closed", "", "The lease was closed, and its ports were released."],
  noBid: ["No bid yet", "", "It has not bid on this deployment, or the deployment needs no port."],
  asking: ["Asking…", "", ""],
  busy: ["No answer yet", "warn", "It cannot say just now, and is asked again in a moment."],
  silent: ["Does not answer", "warn", "It may have bid, but its ports cannot be shown."],
  nonsense: ["Makes no sense", "warn", "Its answer cannot be read, so nothing of it is shown."],
  needsToken: ["Needs your token", "warn", "It shows ports only to the deployment's owner. Give it a token with only the scope “status”."],
  badToken: ["Refuses the token", "warn", "The token has expired, or is not the owner's, or lacks the scope “status”."],
};

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter((child) => child));
  return made;
}

/**
 * Makes `parent` have one child for each of `items`, which are `{key, draw, update?}`. A child whose
 * key is unchanged stays, and so keeps the keyboard's focus and what was typed into it. `update` is
 * called with the child, whether that is new or has stayed.
 */
function keepChildren(parent, items) {
  const old = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const children = items.map(({ key, draw, update }) => {
    const child = old.get(key) ?? draw();
    update?.(child);
    child.dataset.key = key;
    old.delete(key);
    return child;
  });
  old.forEach((child) => child.remove());
  children.forEach((child, index) => {
    if (parent.children[index] !== child) parent.insertBefore(child, parent.children[index] ?? null);
  });
}

/** An item for `keepChildren` that is drawn again only when `content` changes. */
function part(name, content, draw) {
  return { key: JSON.stringify([name, content]), draw };
}

function copyButton(address, shown) {
  const button = element("button", "", "Copy");
  button.setAttribute("aria-label", `Copy ${address}`);
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(address);
      button.textContent = "Copied";
    } catch {
      // A page that is not served over https has no clipboard.
      getSelection().selectAllChildren(shown);
      button.textContent = "Selected";
    }
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
  return button;
}

function portList(bid, host) {
  const prefix = host?.includes(":") ? `[${host}]` : host;
  const rows = bid.ports.map((port, index) => {
    const address = prefix ? `${prefix}:${port}` : `${port}`;
    const shown = element("code", "", prefix && `${prefix}:`, element("span", "port", `${port}`));
    const routes = bid.routes.filter((route) => route.port === port);
    const ends = routes.map((route) => `${route.service} ${route.container_port}/${route.protocol}`);
    const where = element("span", "where", shown, ends.length > 0 && element("small", "", ends.join(", ")));
    return element("li", "", element("span", "place", `${index + 1}.`), where, copyButton(address, shown));
  });
  return element("ol", "ports", ...rows);
}

function facts(bid) {
  const isConsecutive = bid.ports.every((port, index) => port === bid.ports[0] + index);
  const sentences = [
    bid.ports.length > 1 && (isConsecutive ? "Consecutive. " : "Not consecutive. "),
    bid.passthrough ? "Offers passthrough. " : "No passthrough. ",
  ];
  const timeLeft = bid.expiresAt !== null && element("span", "time-left");
  if (timeLeft) timeLeft.dataset.until = bid.expiresAt;
  return element("p", "facts", ...sentences, timeLeft);
}

function tokenForm(provider, useToken) {
  const draw = () => {
    const input = element("input");
    Object.assign(input, { type: "password", autocomplete: "off", required: true });
    const label = element("label", "field", element("span"), input);
    const form = element("form", "", label, element("button", "primary", "Send to this provider"));
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      useToken(provider, input.value.trim());
      form.reset();
    });
    return form;
  };
  const update = (form) => {
    const caption = form.querySelector("span");
    const text = `Token for ${provider.name}`;
    if (caption.textContent !== text) caption.textContent = text;
  };
  return { key: "token", draw, update };
}

/** Each part is drawn by itself, so that a reply that changes one part leaves the focus in another. */
function card(provider, bid, useToken) {
  const [label, colour, sentence] = WORDS[bid.state];
  const host = bid.host ?? provider.host;
  const whose = [provider.isOwn && provider.address && "This page's provider", provider.address];
  const header = () => element("header", "", element("h3", "", provider.name), element("span", `state ${colour}`, label));
  const parts = [
    part("header", [provider.name, bid.state], header),
    part("address", whose, () => element("div", "address-of-provider", whose.filter((text) => text).join(" · "))),
    bid.ports && part("ports", [host, bid.ports, bid.routes], () => portList(bid, host)),
    bid.ports && part("facts", bid, () => facts(bid)),
    sentence && part("sentence", sentence, () => element("p", "facts", sentence)),
    ["needsToken", "badToken"].includes(bid.state) && tokenForm(provider, useToken),
  ];
  return {
    // The address of this page's provider is not known at first.
    key: provider.isOwn ? "own" : provider.address,
    draw: () => element("article", `panel card ${provider.isOwn ? "own" : ""}`),
    update: (article) => keepChildren(article, parts.filter((shown) => shown)),
  };
}

/** A section for each order, and a last one for the providers that show no bid. */
function sections(providers) {
  const bids = providers.flatMap((provider) => (provider.answer?.bids ?? []).map((bid) => ({ provider, bid })));
  bids.sort((a, b) => a.bid.gseq - b.bid.gseq || b.bid.oseq - a.bid.oseq);
  const found = new Map();
  for (const { provider, bid } of bids) {
    const title = bid.oseq === 1 ? `Group ${bid.gseq}` : `Group ${bid.gseq}, order ${bid.oseq}`;
    found.set(title, [...(found.get(title) ?? []), { provider, bid }]);
  }
  const stateOf = ({ answer }) => (answer ? (answer.trouble ?? "noBid") : "asking");
  const others = providers.filter((provider) => !provider.answer?.bids?.length);
  if (others.length > 0) {
    found.set("No ports to show", others.map((provider) => ({ provider, bid: { state: stateOf(provider) } })));
  }
  return [...found];
}

export function drawResults(parent, providers, useToken) {
  const section = ([title, shown]) => {
    const cards = shown.map(({ provider, bid }) => card(provider, bid, useToken));
    return {
      key: title,
      draw: () => element("section", "", element("h2", "", title), element("div", "cards")),
      update: (drawn) => keepChildren(drawn.lastChild, cards),
    };
  };
  keepChildren(parent, sections(providers).map(section));
  drawTimes();
}

export function drawTimes() {
  for (const shown of document.querySelectorAll(".time-left")) {
    const seconds = Math.floor((shown.dataset.until - now()) / 1000);
    const time = seconds < 60 ? `${seconds} s` : `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
    shown.textContent = seconds > 0 ? `Kept for ${time}.` : "Its time has run out.";
  }
}
