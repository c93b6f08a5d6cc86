// Routes operations on one document to a shard's short way (shard/express.ts). Each may be declined, with nothing done.
import type { Batch } from "../../base/batch.ts";
import { DECLINED, type Express, MODIFIED, NOT_FOUND, type Point } from "../../shard/express.ts";
import { prepareInserts } from "../../shard/inserts.ts";
import type { Change } from "../../shard/write/patch.ts";
import type { Cluster } from "../cluster.ts";
import type { Route } from "./route.ts";

export class RouterExpress {
  /** The memory in which the last `find` answered with a place. */
  memory: Buffer = Buffer.alloc(0);

  constructor(private readonly cluster: Cluster) {}

  /** The place of a matching document, which is good until the next call; or NOT_FOUND, or DECLINED. */
  find(ns: string, point: Point): number {
    const place = this.search(ns, point);
    if (place === DECLINED) return place;
    const { counters } = this.cluster;
    counters.query++;
    counters.returned += Number(place !== NOT_FOUND);
    counters.tallyOf("find").total++;
    return place;
  }

  private search(ns: string, point: Point): number {
    const route = this.routeOf(ns);
    if (!route) return DECLINED;
    const owner = ownerOfPoint(route, point);
    for (let position = owner ?? 0; position <= (owner ?? route.shards.length - 1); position++) {
      const express = expressOf(route, position, owner !== undefined);
      const place = express?.find(ns, point) ?? DECLINED;
      if (express && place > 0) this.memory = express.memory;
      if (place !== NOT_FOUND) return place;
    }
    return NOT_FOUND;
  }

  /** Whether it went in. */
  insert(ns: string, document: Batch): boolean {
    const route = this.routeOf(ns);
    if (!route || !this.cluster.router.gates.isIdle) return false;
    const { documents, errors } = prepareInserts(document);
    const owner = route.table && errors.length === 0 ? route.table.partitioner.ownersOf(documents)[0] : 0;
    if (errors.length > 0 || owner < 0 || !expressOf(route, owner, true)?.insert(ns, documents)) return false;
    const { counters } = this.cluster;
    counters.insert++;
    counters.inserted++;
    counters.tallyOf("insert").total++;
    return true;
  }

  /** As the shard's. Where the point names no owner, the first shard that has a match changes it. */
  update(ns: string, point: Point, changes: readonly Change[]): number {
    const route = this.routeOf(ns);
    if (!route || !this.cluster.router.gates.isIdle) return DECLINED;
    if (route.table && changes.some(({ field }) => route.table?.key.topLevelFields.has(field))) return DECLINED;
    const owner = ownerOfPoint(route, point);
    const last = owner ?? route.shards.length - 1;
    let outcome = NOT_FOUND;
    for (let position = owner ?? 0; position <= last && outcome === NOT_FOUND; position++) {
      outcome = expressOf(route, position, owner !== undefined)?.update(ns, point, changes) ?? DECLINED;
    }
    if (outcome === DECLINED) return outcome;
    const { counters } = this.cluster;
    counters.update++;
    counters.updated += Number(outcome === MODIFIED);
    counters.tallyOf("update").total++;
    return outcome;
  }

  /** Only a route that a command has used before, so that the name has been checked. */
  private routeOf(ns: string): Route | undefined {
    const { read, write } = this.cluster.defaultConcerns;
    const route = read || write ? undefined : this.cluster.router.knownRoute(ns);
    return route?.writable ? route : undefined;
  }
}

/** The position of the one shard that can have a match, if the point says. */
function ownerOfPoint({ table }: Route, { field, value }: Point): number | undefined {
  if (!table) return 0;
  const { fields } = table.key;
  if (fields.length > 1 || fields[0].path !== field) return undefined;
  return table.partitioner.ownerOfValue(value);
}

/** A shard that is not known to own what is asked for must have no orphans. */
function expressOf({ ns, shards }: Route, position: number, isOwner: boolean): Express | undefined {
  const { express } = shards[position];
  return isOwner || !express?.mayHaveOrphans(ns) ? express : undefined;
}
