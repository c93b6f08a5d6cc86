// Checks chunks against data: a shard may hold only what it owns, and what a range deletion will take away.

import { splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { counted } from "../../base/display/figures.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import { Range } from "../../shard/ranges/range-records.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { findInconsistencies } from "../placement/consistency.ts";
import { SOURCE_BATCH_SIZE, scanCollection } from "../router/shard-cursor.ts";

export async function findMisplacements(config: ConfigStore): Promise<string[]> {
  const problems: string[] = [];
  for (const db of config.databases()) {
    for (const found of await findInconsistencies(config, db, false)) {
      const details = found.get("details") as Doc;
      problems.push(`${details.get("namespace")} on ${details.get("shard")}: ${found.get("description")}`);
    }
  }
  for (const table of config.tables()) {
    for (const shard of config.topology.shards) problems.push(...(await findStrays(table, shard)));
  }
  return problems;
}

async function findStrays(table: RoutingTable, shard: Shard): Promise<string[]> {
  const { ns, key, chunks } = table;
  const doomed = (await shard.send({ kind: "listRangeDeletions", ns })).map((task) => new Range(task));
  let [count, example] = [0, ""];
  for await (const bytes of documentsOf(shard, ns)) {
    const owner = chunks[table.indexAt(key.keyOf(decode(bytes, 0, key.topLevelFields)))].shard;
    if (owner === shard.name || doomed.some((range) => range.holds(bytes))) continue;
    count++;
    example ||= formatValue(decode(bytes).get("_id"));
  }
  if (count === 0) return [];
  return [`${ns} on ${shard.name}: ${counted(count, "document")} outside the shard's chunks, such as _id ${example}`];
}

async function* documentsOf(shard: Shard, ns: string): AsyncGenerator<Buffer> {
  const cursor = await scanCollection(shard, ns);
  while (!cursor.isDone) yield* splitBatch(await cursor.next(SOURCE_BATCH_SIZE, MAX_DOCUMENT_BYTES));
}
