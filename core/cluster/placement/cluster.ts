// The part of an open cluster that changes where data lives.
import { scatter } from "../../base/pace.ts";
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import { Balancer } from "./balancer.ts";
import { Migrations } from "./migrations.ts";
import { settleRangeDeletions } from "./orphans.ts";

export class Cluster {
  readonly migrations: Migrations;
  readonly balancer: Balancer;
  /** The operations that are resharding or moving a collection, by its name. */
  readonly reshardings = new Map<string, { readonly operation: Operation; readonly ended: Promise<void> }>();

  private constructor(readonly router: Router) {
    this.migrations = new Migrations(router);
    this.balancer = new Balancer(router, this.migrations);
  }

  /** Finishes or undoes the migrations that a crash cut short. The catalog must have been recovered. */
  static async open(router: Router): Promise<Cluster> {
    await scatter(router.topology.shards, (shard) => settleRangeDeletions(router.config, shard));
    return new Cluster(router);
  }

  /** No new work starts after this. What is running is among the router's operations. */
  close(): void {
    this.balancer.close();
    this.migrations.close();
  }
}
