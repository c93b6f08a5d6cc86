// Where a collection is. The router makes routes, and everything that talks to shards reads them.
import { fail } from "../../base/errors.ts";
import type { Shard } from "../../replication/shard.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import type { ViewDefinition } from "./views.ts";

/** A collection, and the version of its routing that a request was planned with. */
export interface Destination {
  readonly ns: string;
  readonly version: number | undefined;
}

/** Returns a destination without a routing version, for a request that must see all that a shard stores. */
export function unrouted(ns: string): Destination {
  return { ns, version: undefined };
}

/** A route holds for the turn of the event loop in which it was asked for. */
export interface Route extends Destination {
  /** The database's primary shard, or the one that `moveCollection` has put the collection on. */
  readonly primary: Shard;
  /** The shards that own its documents: those of `table.shards`, or else the primary. */
  readonly shards: readonly Shard[];
  readonly table: RoutingTable | undefined;
  readonly view: ViewDefinition | undefined;
  /** A write to a writable route needs no further check: the name is allowed, and the database exists. */
  readonly writable: boolean;
}

/** Returns the route, for a command that does not work on a view. */
export function refuseView(route: Route): Route {
  return route.view ? fail("CommandNotSupportedOnView", `Namespace ${route.ns} is a view, not a collection`) : route;
}
