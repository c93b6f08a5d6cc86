// Whether a migration's source and target are one database under two names.
import { valuesEqual } from "../../base/compare.ts";
import { doc, isDoc, type Value } from "../../base/values.ts";
import type { Endpoint } from "../../doors/endpoint.ts";
import { backingUuid, findCollection, fullName, type ListedCollection } from "../transfer/catalog.ts";
import { isAddress } from "../transfer/locations.ts";
import { isInsideDirectory } from "../transfer/places.ts";

const SAME = "The source and the target are the same";

/** This comes before either is opened, as opening a target writes to it. */
export function refuseSamePlace(from: string, to: string): void {
  if (from === to) throw new Error(SAME);
  if (!isAddress(from) && !isAddress(to) && isInsideDirectory(to, from))
    throw new Error(`${SAME}, or the target is within it`);
}

async function processOf(endpoint: Endpoint): Promise<Value | undefined> {
  const version = (await endpoint.run("admin", doc({ hello: 1 }))).get("topologyVersion");
  return isDoc(version) ? version.get("processId") : undefined;
}

function isSame(left: Value | undefined, right: Value | undefined): boolean {
  return left !== undefined && valuesEqual(left, right);
}

/**
 * Two members of a set, or two routers of a cluster, are different processes, but their UUIDs give them away. This is
 * for two addresses: a directory that a server has open cannot be opened here, and a backup has its original's UUIDs.
 */
export async function refuseSameServer(
  source: Endpoint,
  target: Endpoint,
  entries: readonly ListedCollection[],
): Promise<void> {
  const uuidAt = async (side: Endpoint, entry: ListedCollection): Promise<Value | undefined> =>
    entry.uuid ?? backingUuid(side, entry);
  for (const entry of entries) {
    const twin = await findCollection(target, entry);
    if (twin && isSame(await uuidAt(source, entry), await uuidAt(target, twin))) {
      throw new Error(`${fullName(entry)} has the same UUID on both sides, so they may be one and the same database`);
    }
  }
  if (isSame(await processOf(source), await processOf(target))) throw new Error(`${SAME} server`);
}
