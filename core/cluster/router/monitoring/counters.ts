// The figures of `serverStatus` that the router keeps.
import { OpCounters } from "../../../shard/activity.ts";

export interface CommandTally {
  total: number;
  failed: number;
}

export class Counters extends OpCounters {
  /** These four count documents. */
  returned = 0;
  inserted = 0;
  updated = 0;
  deleted = 0;
  /** This counts the requests that came by the wire. */
  requests = 0;
  /** These count the bytes of the connections that have closed. */
  bytesIn = 0;
  bytesOut = 0;
  /** This counts the commands that failed. */
  userErrors = 0;
  /** The tallies are keyed by the command's name. */
  readonly commands = new Map<string, CommandTally>();

  tallyOf(name: string): CommandTally {
    let tally = this.commands.get(name);
    if (!tally) {
      tally = { total: 0, failed: 0 };
      this.commands.set(name, tally);
    }
    return tally;
  }
}
