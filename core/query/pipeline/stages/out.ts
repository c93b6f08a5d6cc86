import { fail, unsupported } from "../../../base/errors.ts";
import { isDoc, isNullish, typeName, type Value } from "../../../base/values.ts";
import { NO_ROWS, type RowSource, type Rows } from "../../rows/rows.ts";
import type { Runner, StageDefinition } from "../definition.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { type CollectionName, fullNamespace, parseCollectionName } from "../options.ts";
import { batchesOf } from "../source.ts";
import type { StageNode, StageOf } from "../stage.ts";

/** Returns the runner of a final stage, which writes its input somewhere and emits nothing. */
export function writing(write: (input: RowSource, environment: PipelineEnvironment) => Promise<void>): Runner {
  return (input, environment) => {
    const output = {
      isDone: false,
      async next(): Promise<Rows> {
        await write(input, environment);
        output.isDone = true;
        return NO_ROWS;
      },
      close: () => input.close(),
    };
    return output;
  };
}

/** The namespace to write, unless it is one of the server's own. */
export function writableNamespace(target: CollectionName, stage: string, environment: PipelineEnvironment): string {
  const ns = fullNamespace(target, environment.db);
  const db = target.db ?? environment.db;
  if (target.collection.startsWith("system.")) fail(17385, `Cannot ${stage} to the special collection ${ns}`);
  if (["admin", "config", "local"].includes(db) && (stage === "$out" || db !== environment.db)) {
    fail(31321, `Cannot ${stage} to the internal database ${db}`);
  }
  return ns;
}

function parseOut(operand: Value): StageNode {
  if (isDoc(operand)) {
    if (operand.has("timeseries")) unsupported("$out to a time series collection");
    if (isNullish(operand.get("db")) || isNullish(operand.get("coll")))
      fail(40414, "$out requires both 'db' and 'coll'");
  } else if (typeof operand !== "string") {
    fail(16990, `$out takes a string or an object, but found ${typeName(operand)}`);
  }
  return { kind: "out", collection: parseCollectionName(operand, "$out") };
}

export const OUT: StageDefinition<StageOf<"out">> = {
  parsers: { $out: parseOut },
  position: "last",
  reachesOut: true,
  compile: ({ collection }) =>
    writing(async (input, environment) => {
      const replacement = await environment.openReplacement(writableNamespace(collection, "$out", environment));
      try {
        for await (const batch of batchesOf(input)) await replacement.insert(batch);
        await replacement.commit();
      } catch (error) {
        await replacement.abort();
        throw error;
      }
    }),
};
