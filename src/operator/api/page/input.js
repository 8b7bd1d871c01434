// Reads what a tenant types or pastes.

const ADDRESS = /^akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58})$/;
const LARGEST_DSEQ = 2n ** 64n - 1n;

export function isAddress(text) {
  return typeof text === "string" && ADDRESS.test(text);
}

/** A dseq stays text, as it can be too large for a number. Null if the text is none. */
function dseqIn(text) {
  const isDseq = /^\d{1,20}$/.test(text) && BigInt(text) <= LARGEST_DSEQ;
  return isDseq ? BigInt(text).toString() : null;
}

/**
 * Takes a dseq, `owner/dseq`, or the address of one of Console's pages, such as
 * `…/deployments/1234567?tab=LEASES` and `…/new-deployment?step=create-leases&dseq=1234567`.
 * Gives `{dseq, owner}`. Each is null if the text does not have it.
 */
export function readDeployment(text) {
  const [path, query] = text.trim().split("#")[0].split("?");
  const parameters = new URLSearchParams(query);
  const segments = path.split("/");
  const dseqs = [parameters.get("dseq") ?? "", ...segments].map(dseqIn);
  const owners = [parameters.get("owner"), ...segments];
  return { dseq: dseqs.find((dseq) => dseq !== null) ?? null, owner: owners.find(isAddress) ?? null };
}
