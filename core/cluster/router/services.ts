// The parts of the cluster that the router reaches while it runs a query.
import type { Disk } from "../../../bindings/host/disk.ts";
import type { Transactions } from "../transactions/transactions.ts";
import type { RouterCursors } from "./cursors.ts";
import type { Monitor } from "./monitoring/monitor.ts";
import type { Router } from "./router.ts";

/**
 * A query or an update may need more than routing. Any read may be of a view, whose pipeline may report the server's
 * state. Any update may move its document to another shard, which takes a transaction.
 */
export interface QueryServices {
  readonly router: Router;
  readonly transactions: Transactions;
  readonly cursors: RouterCursors;
  readonly monitor: Monitor;
  readonly disk: Disk;
}
