// Asks providers' APIs. Providers are untrusted: each reply is limited in time and size, and is checked.

import { isAddress } from "./input.js";

const TIMEOUT_MS = 10_000;
const LONGEST_REPLY = 256 * 1024;
const MOST_PORTS = 1024;
const MOST_ORDERS = 20;
const HOST = /^(?:[a-z0-9-]{1,63}(?:\.[a-z0-9-]{1,63})*|[0-9a-f:.]{2,45})$/i;
const SERVICE = /^[a-z0-9-]{1,63}$/;

/** The state of a bid, by the reason of the API's refusal. */
const STATES = new Map([
  ["NotFound", "noBid"],
  ["BidExpired", "expired"],
  ["ManifestExpired", "expired"],
  ["BidClosed", "bidClosed"],
  ["LeaseClosed", "leaseClosed"],
  ["LeaseAbandoned", "leaseClosed"],
  ["InsufficientPorts", "waiting"],
  ["OwnerLimit", "waiting"],
  ["OpenBidLimit", "waiting"],
  ["Preempted", "waiting"],
  ["PortInTheWay", "waiting"],
]);

/** Ends the asking of one provider. `state` says why. */
class Trouble extends Error {
  constructor(state) {
    super(state);
    this.state = state;
  }
}

/** How far the visitor's clock is behind that of this page's operator, in ms. */
let clockOffset = 0;

export function now() {
  return Date.now() + clockOffset;
}

async function readJson(response) {
  let length = 0;
  const limit = new TransformStream({
    transform(chunk, next) {
      length += chunk.length;
      if (length > LONGEST_REPLY) throw new RangeError("the reply is too long");
      next.enqueue(chunk);
    },
  });
  return new Response(response.body.pipeThrough(limit)).json();
}

/** Gives the status and the body. The token is the one that the tenant gave for this very provider. */
async function get(provider, route) {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  // The tenant may enter a token while the request is in flight.
  const { token } = provider;
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  // A redirect could lead to a private address.
  const options = { headers, signal, redirect: "error", credentials: "omit", cache: "no-store" };
  const response = await fetch(`${provider.api}/${route}`, options).catch(() => {
    throw new Trouble("silent");
  });
  if (provider.isOwn) clockOffset = Date.parse(response.headers.get("date")) - Date.now() || 0;
  if ([401, 403].includes(response.status)) throw new Trouble(token ? "badToken" : "needsToken");
  const body = await readJson(response).catch(() => {
    throw new Trouble(signal.aborted || response.status >= 500 ? "silent" : "nonsense");
  });
  return { status: response.status, body: body ?? {} };
}

function isListOf(list, isItem, most) {
  return Array.isArray(list) && list.length <= most && list.every((item) => item !== null && isItem(item));
}

function isWhole(number, lowest, highest) {
  return Number.isInteger(number) && number >= lowest && number <= highest;
}

function isText(text, pattern) {
  return typeof text === "string" && text.length <= 253 && pattern.test(text);
}

const isPort = (port) => isWhole(port, 1, 65535);
const isSequence = (number) => isWhole(number, 0, 2 ** 32 - 1);
const isOrder = ({ owner, gseq, oseq }) => isAddress(owner) && isSequence(gseq) && isSequence(oseq);
const isRoute = ({ port, service, container_port, protocol }) =>
  isPort(port) && isText(service, SERVICE) && isPort(container_port) && ["TCP", "UDP"].includes(protocol);

function readPromise(body) {
  const ports = body.proposed_ports;
  const host = body.host ?? null;
  const routes = body.ports ?? [];
  const expiresAt = body.expires_at ? Date.parse(body.expires_at) : null;
  const isSound =
    isListOf(ports, isPort, MOST_PORTS) &&
    new Set(ports).size === ports.length &&
    (host === null || isText(host, HOST)) &&
    isListOf(routes, isRoute, 2 * MOST_PORTS) &&
    !Number.isNaN(expiresAt);
  if (!isSound) throw new Trouble("nonsense");
  const stateOfLease = expiresAt === null ? "deployed" : "won";
  const state = body.state === "Allocated" ? stateOfLease : "promised";
  return { state, ports, host, routes, expiresAt, passthrough: body.passthrough === true };
}

function stateOfRefusal({ status, body }) {
  const state = STATES.get(body.reason) ?? (status === 503 ? "busy" : null);
  if (state === null) throw new Trouble("nonsense");
  return state;
}

async function askForBid(provider, dseq, order) {
  const reply = await get(provider, `bid-proposed-ports/${order.owner}/${dseq}/${order.gseq}/${order.oseq}`);
  const answer = reply.status === 200 ? readPromise(reply.body) : { state: stateOfRefusal(reply) };
  return { gseq: order.gseq, oseq: order.oseq, ...answer };
}

/** Null if the provider's release has no such route. */
async function askForOrders(provider, dseq) {
  const reply = await get(provider, `deployments/${dseq}`);
  if (reply.status === 404) return null;
  if (reply.status !== 200) throw new Trouble(reply.status === 503 ? "busy" : "nonsense");
  if (!isListOf(reply.body.orders, isOrder, Infinity)) throw new Trouble("nonsense");
  return reply.body.orders;
}

function asTrouble(error) {
  return { trouble: error instanceof Trouble ? error.state : "nonsense" };
}

/** Gives `{owners}` of the deployments of this number on which the provider has bid, or `{trouble}`. */
export function askForOwners(provider, dseq) {
  const owners = (orders) => ({ owners: [...new Set((orders ?? []).map((order) => order.owner))] });
  return askForOrders(provider, dseq).then(owners, asTrouble);
}

/** Gives `{bids}` or `{trouble}`. A provider that lists no orders is asked for `knownOrders`. */
export async function askForBids(provider, { dseq, owner }, knownOrders) {
  try {
    const listed = (await askForOrders(provider, dseq)) ?? knownOrders.map((order) => ({ ...order, owner }));
    const own = listed.filter((order) => order.owner === owner);
    const orders = [...new Map(own.map((order) => [`${order.gseq}/${order.oseq}`, order])).values()].slice(0, MOST_ORDERS);
    const bids = await Promise.all(orders.map((order) => askForBid(provider, dseq, order)));
    return { bids: bids.filter((bid) => bid.state !== "noBid") };
  } catch (error) {
    return asTrouble(error);
  }
}

/** Gives the address of this page's provider, and all that run the operator. Null if they are not known. */
export async function askForProviders(own) {
  try {
    const withoutToken = { ...own, token: null };
    const [about, list] = await Promise.all([get(withoutToken, "provider"), get(withoutToken, "providers")]);
    return list.status === 200 ? { ownAddress: about.body.provider, providers: list.body.providers } : null;
  } catch {
    return null;
  }
}
