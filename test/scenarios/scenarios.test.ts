// Runs the acceptance scenarios through the wire door, each file on a cluster of its own.
import { afterAll, beforeAll, describe, test } from "vitest";
import { open } from "../../core/doors/index.ts";
import { openCluster } from "./helpers.mjs";

const FILES = [
  "core-routing",
  "core-shard-collection",
  "core-split",
  "core-hashed",
  "core-move-chunk",
  "core-migration",
  "core-catalog",
  "core-zones",
  "core-shard-key",
  "core-geo",
  "core-refusals",
  "balancer",
  "balancer-zones",
  "transactions",
  "transactions-corners",
  "transactions-key-updates",
  "replication",
  "replication-corners",
  "replication-migration",
  "replication-secondary-reads",
  "change-streams",
];
const SCENARIO_MS = 120_000;
const HAS_THREADS = process.env.MODE === "threads";
/** Shards on different threads do not share a commit's time (docs/change-streams.md). */
const ON_ONE_THREAD = ["its change events have one cluster time"];

for (const file of FILES) {
  const scenarios: Record<string, (cluster: unknown) => Promise<void>> = (
    await import(/* @vite-ignore */ `./${file}.mjs`)
  ).default;

  describe(file, () => {
    let client: Awaited<ReturnType<typeof open>>;
    let uri: string;

    beforeAll(async () => {
      client = await open(":memory:", {
        shards: 3,
        members: /^(core|balancer)/.test(file) ? 1 : 2,
        threads: HAS_THREADS,
      });
      ({ uri } = await client.listen({ port: 0 }));
    });

    afterAll(() => client?.close());

    for (const [i, [title, body]] of Object.entries(scenarios).entries()) {
      const skip = HAS_THREADS && ON_ONE_THREAD.includes(title);
      test(title, { timeout: SCENARIO_MS, skip }, async ({ onTestFinished }) => {
        const { cluster, prepare, restore } = openCluster(uri, `scenario_${i}`);
        onTestFinished(restore);
        await prepare();
        await body(cluster);
      });
    }
  });
}
