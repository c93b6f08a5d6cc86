import type { Command } from "commander";
import { sleep, systemClock } from "../../base/clock.ts";
import { jsonLines } from "../../base/display/text.ts";
import type { ClusterEndpoints } from "../../doors/status/endpoints.ts";
import { observe, takePulse } from "../../doors/status/observer.ts";
import { type OperationCounts, ratesBetween } from "../../doors/status/types.ts";
import { openClusterEndpoints } from "../status/locations.ts";
import { statusLines } from "../status/summary.ts";
import { isAddress } from "../transfer/locations.ts";
import { examples, runReporting } from "./terminal.ts";

const EXAMPLES = ["status ./data", "status mongodb://localhost:27017 --json"];
const RATE_INTERVAL_MS = 1000;

async function measureRates(endpoints: ClusterEndpoints): Promise<OperationCounts | undefined> {
  const before = await takePulse(endpoints);
  await sleep(systemClock, RATE_INTERVAL_MS);
  return ratesBetween(before, await takePulse(endpoints));
}

function run(location: string, { json }: { json?: boolean }): Promise<void> {
  return runReporting(async (reporter) => {
    const endpoints = await openClusterEndpoints(location);
    try {
      const status = await observe(endpoints);
      if (!status.server && status.shards.length === 0) throw new Error(`Nothing can be read. ${status.gaps[0]}`);
      // A directory that could be opened has no other user, and so no rates.
      const rates = status.server && isAddress(location) ? await measureRates(endpoints) : undefined;
      for (const gap of status.gaps) reporter.problem(gap);
      return json ? jsonLines({ ...status, rates: rates ?? null }) : statusLines(status, rates);
    } finally {
      await endpoints.close();
    }
  });
}

export function defineStatus(command: Command): void {
  command
    .description("show shards, members, chunks, zones, migrations, orphans, operation rates and slow queries")
    .argument("<location>", "a directory, or the mongodb:// address of a running cluster")
    .option("--json", "print the status as JSON")
    .addHelpText("after", examples(EXAMPLES, "a part could not be read"))
    .action(run);
}
