// Follows the deployment that the page's address names. A token is kept only in this page's memory.

import { askForBids, askForOwners, askForProviders } from "./ask.js";
import { isAddress, readDeployment } from "./input.js";
import { drawResults, drawTimes } from "./view.js";

/** The pause between two questions to a provider, and a longer one after it has failed. */
const PAUSE_MS = 3000;
const PAUSE_AFTER_TROUBLE_MS = 15_000;

const byId = (id) => document.getElementById(id);
const own = { api: new URL(".", location.href).href.slice(0, -1), name: "This provider", isOwn: true };
let others = [];
/** Whether the other providers are known: "asking", "known" or "unknown". */
let directory = "asking";
/** The deployment that is being followed: `{dseq, owner, owners}`. Each new one is a new object. */
let deployment = null;
/** By provider, a function that cuts its pause short. */
const wakers = new Map();

function pause(provider) {
  const isFailing = ["silent", "nonsense"].includes(provider.answer?.trouble) && !provider.isOwn;
  return new Promise((resolve) => {
    wakers.set(provider, resolve);
    setTimeout(resolve, isFailing ? PAUSE_AFTER_TROUBLE_MS : PAUSE_MS);
  });
}

function useToken(provider, token) {
  provider.token = token;
  wakers.get(provider)?.();
}

/** Where this provider wants a token, the page shows nothing until it has accepted one. */
function isLocked() {
  return !own.answer || ["needsToken", "badToken"].includes(own.answer.trouble);
}

function summary() {
  if (!deployment || isLocked()) return "";
  const { dseq, owner, owners } = deployment;
  if (owner) {
    const lacks = directory === "unknown" ? " Other providers cannot be listed just now." : "";
    return `Deployment ${dseq} of ${owner}. This page keeps itself up to date.${lacks}`;
  }
  if (owners?.length > 1) return `Several owners have a deployment ${dseq}. Enter yours above.`;
  return `To see other providers' ports for deployment ${dseq}, enter its owner above.`;
}

function draw() {
  let shown = [];
  if (deployment?.owner && !isLocked()) shown = [own, ...others];
  else if (deployment && !(deployment.owners?.length > 1)) shown = [own];
  drawResults(byId("results"), shown, useToken);
  if (byId("summary").textContent !== summary()) byId("summary").textContent = summary();
  byId("intro").hidden = deployment !== null;
  byId("mapping").hidden = !document.querySelector(".ports");
  byId("owner-field").hidden = !deployment || (isLocked() && !deployment.owner);
}

function link({ dseq, owner }) {
  return `?${new URLSearchParams(owner ? { dseq, owner } : { dseq })}`;
}

/** The orders that any provider has named, for those that cannot list their own. */
function knownOrders() {
  const bids = [own, ...others].flatMap((provider) => provider.answer?.bids ?? []);
  return [{ gseq: 1, oseq: 1 }, ...bids.map(({ gseq, oseq }) => ({ gseq, oseq }))];
}

async function findOwner(followed) {
  while (deployment === followed && !followed.owner) {
    const { owners, trouble } = await askForOwners(own, followed.dseq);
    if (deployment !== followed) return;
    followed.owners = owners;
    if (owners?.length === 1) {
      followed.owner = owners[0];
      byId("owner").value = followed.owner;
      history.replaceState(null, "", link(followed));
    } else {
      own.answer = { trouble };
      draw();
      await pause(own);
    }
  }
}

async function keepAsking(provider, followed) {
  while (deployment === followed) {
    const mayAsk = !provider.answer || !document.hidden;
    if (mayAsk) {
      const answer = await askForBids(provider, followed, knownOrders());
      if (deployment !== followed) return;
      provider.answer = answer;
      draw();
    }
    await pause(provider);
  }
}

async function loadDirectory() {
  while (directory !== "known") {
    const found = await askForProviders(own);
    directory = found ? "known" : "unknown";
    for (const { provider: address, name, api } of found?.providers ?? []) {
      const facts = { address, name: name ?? address, host: name };
      if (address === found.ownAddress) Object.assign(own, facts);
      else others.push({ ...facts, api });
    }
    others = others.toSorted((a, b) => a.name.localeCompare(b.name));
    draw();
    if (!found) await new Promise((resolve) => setTimeout(resolve, PAUSE_AFTER_TROUBLE_MS));
  }
}

let directoryLoaded = null;

/** Follows what the page's address names, until that changes. */
async function follow() {
  const { dseq, owner } = readDeployment(location.search);
  const followed = dseq === null ? null : { dseq, owner };
  deployment = followed;
  [own, ...others].forEach((provider) => delete provider.answer);
  byId("deployment").value = dseq ?? "";
  byId("owner").value = owner ?? "";
  draw();
  if (!followed) return;
  directoryLoaded ??= loadDirectory();
  await findOwner(followed);
  keepAsking(own, followed);
  await directoryLoaded;
  others.forEach((provider) => keepAsking(provider, followed));
}

function refuse(field, problem) {
  byId("problem").textContent = problem;
  byId(field).focus();
}

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  const pasted = readDeployment(byId("deployment").value);
  const typedOwner = byId("owner").value.trim();
  if (pasted.dseq === null) {
    refuse("deployment", "That has no dseq. Enter the number, or paste the address of the deployment's page in Console.");
  } else if (typedOwner && !isAddress(typedOwner)) {
    refuse("owner", "That is no Akash address. One begins with akash1, and has 44 characters.");
  } else {
    byId("problem").textContent = "";
    history.pushState(null, "", link({ dseq: pasted.dseq, owner: pasted.owner ?? typedOwner }));
    follow();
  }
});
addEventListener("popstate", follow);
setInterval(drawTimes, 1000);
follow();
