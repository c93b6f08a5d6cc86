import type { Command } from "commander";
import { sleep, systemClock } from "../../base/clock.ts";
import { jsonLines } from "../display/text.ts";
import { observe, takePulse, type Vantage } from "../status/observer.ts";
import { statusLines } from "../status/summary.ts";
import { type Operations, ratesBetween } from "../status/types.ts";
import { openVantage } from "../status/vantage.ts";
import { isAddress } from "../transfer/endpoint.ts";
import { examples, report } from "./terminal.ts";

const EXAMPLES = ["status ./data", "status mongodb://localhost:27017 --json"];
const RATE_INTERVAL_MS = 1000;

async function measureRates(vantage: Vantage): Promise<Operations | undefined> {
  const before = await takePulse(vantage);
  await sleep(systemClock, RATE_INTERVAL_MS);
  return ratesBetween(before, await takePulse(vantage));
}

function run(location: string, { json }: { json?: boolean }): Promise<void> {
  return report(async (reporter) => {
    const vantage = await openVantage(location);
    try {
      const status = await observe(vantage);
      if (!status.server && status.shards.length === 0) throw new Error(`Nothing can be read. ${status.gaps[0]}`);
      // A directory that could be opened has no other user, and so no rates.
      const rates = status.server && isAddress(location) ? await measureRates(vantage) : undefined;
      for (const gap of status.gaps) reporter.problem(gap);
      return json ? jsonLines({ ...status, rates: rates ?? null }) : statusLines(status, rates);
    } finally {
      await vantage.close();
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
