// Before a transaction is prepared, gathers on one shard all change events of each document that it has deleted on one
// shard and inserted on another. core/shard/transactions/relay.ts says why.
import { mustYield, nextSlice, scatter } from "../../base/pace.ts";
import { type Shard, sendToAll } from "../../replication/shard.ts";
import type { RelayedEvent } from "../../shard/transactions/messages.ts";

export async function gatherEvents(writers: readonly Shard[], id: number): Promise<void> {
  const departures = await sendToAll(writers, { kind: "listDepartures", id });
  if (departures.every(({ length }) => length === 0)) return;
  const homes = await findHomes(writers, id, departures);
  if (homes.size === 0) return;
  const keys = [...homes.keys()];
  const donors = writers.filter((_, at) => departures[at].length > 0);
  const events = new Map<Shard | undefined, RelayedEvent[]>(writers.map((shard) => [shard, []]));
  for (const event of (await sendToAll(donors, { kind: "extractEvents", id, keys })).flat()) {
    events.get(homes.get(event.key))?.push(event);
    if (mustYield()) await nextSlice();
  }
  await scatter(writers, (shard) => {
    // The sort is stable, so the events of one stay on a shard keep their order.
    const own = events.get(shard)?.sort((left, right) => Number(left.arrivedAt - right.arrivedAt)) ?? [];
    return own.length > 0 ? shard.send({ kind: "adoptEvents", id, events: own }) : undefined;
  });
}

/** Returns, for each document that has changed its shard, the shard that has it in the end or else one that it visited. */
async function findHomes(writers: readonly Shard[], id: number, departures: string[][]): Promise<Map<string, Shard>> {
  const arrivals = await scatter(writers, (shard, at) => {
    const deletedElsewhere = departures.filter((_, other) => other !== at).flat();
    return deletedElsewhere.length > 0 ? shard.send({ kind: "listArrivals", id, keys: deletedElsewhere }) : [];
  });
  const homes = new Map<string, Shard>();
  for (const [at, shard] of writers.entries()) {
    for (const { key, stays } of arrivals[at]) {
      if (stays || !homes.has(key)) homes.set(key, shard);
      if (mustYield()) await nextSlice();
    }
  }
  return homes;
}
