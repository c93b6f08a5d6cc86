// The part of an open cluster that changes where data lives.
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import { Balancer } from "./balancer.ts";
import { Migrations } from "./migrations.ts";

/** A command that changes where a collection lives. */
export interface PlacementCall {
  readonly placement: Placement;
  readonly router: Router;
  readonly operation: Operation;
  readonly ns: string;
}

export interface Resharding {
  readonly operation: Operation;
  readonly ended: Promise<void>;
}

export class Placement {
  readonly migrations: Migrations;
  readonly balancer: Balancer;
  /** The operations that are resharding or moving a collection, by its name. */
  readonly reshardings = new Map<string, Resharding>();

  constructor(readonly router: Router) {
    this.migrations = new Migrations(router);
    this.balancer = new Balancer(router, this.migrations);
  }

  /** Stops new work from starting. The work that is running ends with the router's other operations. */
  close(): void {
    this.balancer.close();
    this.migrations.close();
  }
}
